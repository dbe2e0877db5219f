"""Counts that a simulation expands as it runs."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import qgym
from qgym.api import breakdown
from qgym.base.streams import seed_streams
from qgym.workload import Exponential
from qgym.workload.traces import Replay, streaming, summarise

COUNTS = "time,requests\n0,0\n600,3000\n1200,0\n1800,1\n2400,6000\n3000,0\n"


@pytest.fixture
def stream_all_counts(monkeypatch):
    monkeypatch.setattr(streaming, "MAX_EXPANDED_JOBS", 0)


def draw_arrival_times(trace, stretch=1.0):
    code, rng, phase, gaps = trace.build_arrival_code(stretch), seed_streams(0), 0, []
    for job in range(trace.job_count + 1):
        gap, phase = streaming.draw_arrival_gap(code, job, phase, rng)
        gaps.append(gap)
    assert gaps.pop() == np.inf
    return np.cumsum(gaps)


def test_each_interval_gets_its_count_of_uniform_arrivals(load, stream_all_counts):
    trace = load(COUNTS, count="requests")
    times = draw_arrival_times(trace, stretch=2.0) / 2
    assert np.bincount((times // 600).astype(int)).tolist() == [3000, 0, 1, 6000]
    assert stats.kstest(times % 600 / 600, "uniform").pvalue > 0.001
    assert stats.kstest(np.diff(times[3001:]) * 10, "expon").pvalue > 0.001
    assert len(trace.times) == len(trace.sizes) == 9001


def test_split_cuts_an_interval_in_proportion(load, stream_all_counts):
    train, test = (load(COUNTS, count="requests", part=p, split=2 / 3) for p in ("train", "test"))
    assert (train.job_count, test.job_count) == (6001, 3000)
    assert (train.span, test.span) == pytest.approx((2100, 300))
    assert draw_arrival_times(test)[-1] == pytest.approx(300, abs=1)


def test_billion_requests_load_without_per_job_arrays(load):
    log = "time,requests\n2025-05-01,400000000\n2025-05-02,600000000\n"
    load(COUNTS, count="requests")
    tracemalloc.start()
    trace = load(log, "large.csv", count="requests", sizes=Exponential(mean=0.01))
    summary = summarise(Replay(trace, speed=1.0, servers=100))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 5e7
    assert summary["jobs"] == 10**9
    assert summary["peak_hour_load"] == pytest.approx(6e8 / 86_400 * 0.01 / 100)
    with pytest.raises(qgym.TooLargeError, match="every job in memory"):
        len(trace.times)


@pytest.mark.parametrize(
    ("env", "policy"),
    [
        ({"name": "dispatch", "servers": 1}, "lwl"),
        ({"name": "autoscale", "initial_replicas": 1}, {"name": "fixed", "replicas": 1}),
    ],
    ids=["dispatch", "autoscale"],
)
def test_streamed_replay_matches_mm1(tmp_path, monkeypatch, stream_all_counts, env, policy):
    monkeypatch.setattr(breakdown, "_MAX_SAMPLED_JOBS", 25_000)
    path = tmp_path / "counts.csv"
    path.write_text("time,requests\n0,50000\n10000,25000\n")
    trace = {"path": path, "count": "requests", "step": 10_000}
    result = qgym.evaluate({**env, "trace": trace, "sizes": {"mean": 0.1}}, policy, jobs=300_000)
    # Two M/M/1 queues with service rate 10, weighted by their jobs.
    expected = 2 / 3 / (10 - 5) + 1 / 3 / (10 - 2.5)
    assert result.metrics["mean_sojourn"] == pytest.approx(expected, rel=0.03)
    assert result.metrics["throughput"] == pytest.approx(3.75, rel=0.001)
    assert result.over_time["jobs"] == pytest.approx([50_000, 25_000], abs=5)
    assert result.over_time["load"] == pytest.approx([0.5, 0.25], rel=0.001)
    assert result.over_time["mean_sojourn"] == pytest.approx([1 / 5, 1 / 7.5], rel=0.06)
    assert result.over_time["mean_jobs"] == pytest.approx([1, 1 / 3], rel=0.06)
