"""Worst windows, two-sided targets, and what an unmet target leaves behind."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import qgym
from qgym.api.planning.windows import estimate_maximum

pytestmark = pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")
HPA = (
    "plan env=autoscale env.trace.path=log.csv policy=hpa vary={policy.target:[0.1,0.7]} "
    "target={p99_sojourn:1.5} plot=false"
)


def write_log(path, times, sizes):
    rows = np.column_stack(np.broadcast_arrays(times, sizes))
    np.savetxt(path, rows, delimiter=",", header="time,size", comments="")
    return {"path": str(path)}


def write_spike_log(path, spike_hours=(12, 36)):
    """Two days at 0.2 requests a second, with 10 a second for 15 s at these hours."""
    spikes = [3600 * hour + 600 + np.arange(0, 15, 0.1) for hour in spike_hours]
    return write_log(path, np.sort(np.concatenate([np.arange(0, 172_800, 5), *spikes])), 0.3)


def get_worst(found):
    return found.windows["worst"][-1]


def test_two_sided_target_finds_cheapest_value_in_range():
    env = {"name": "autoscale", "arrival_rate": 100}
    for low, high, expected in ((0.70, 0.72, 139), (0.499, 0.5005, 200), (0.985, 0.995, 101)):
        target = {"utilisation": {"min": low, "max": high}}
        found = qgym.plan(env, "fixed", vary="replicas", target=target, jobs=20_000)
        assert found.met and found.plan == {"replicas": expected}


def test_worst_window_is_shown_and_can_be_the_target(tmp_path):
    env = {"name": "dispatch", "trace": write_spike_log(tmp_path / "log.csv")}
    question = {"vary": "servers", "target": {"p99_sojourn": 1.5}, "holdout": False}
    overall = qgym.plan(env, "lwl", **question)
    # Job k of the spike leaves after 0.3 (k + 1) s. With the 3 background jobs, 153 are delayed.
    hourly = overall.result.over_time["p99_sojourn"]
    assert overall.plan == {"servers": 1} and 29 < max(hourly) < 31
    worst = get_worst(overall)
    assert (worst["value"], worst["half_width"]) == (pytest.approx(max(hourly)), 0)
    assert worst["start"] % 86_400 == 12 * 3600 and worst["jobs"] == 870
    assert "window=3600" in overall.message and "Worst window of 3600 s" in repr(overall)
    # The spike brings 3 s of work a second.
    assert qgym.plan(env, "lwl", **question, window=3600).plan == {"servers": 3}


@pytest.mark.parametrize("metric", ["mean_sojourn", "mean_wait"])
def test_sparse_window_is_filled_with_neighbouring_jobs(tmp_path, metric):
    # The second hour has two jobs of size 10, which arrive together.
    times = [*range(0, 3600, 36), 5000, 5000, *range(7200, 10_800, 36)]
    trace = write_log(tmp_path / "log.csv", times, [10 if t == 5000 else 1 for t in times])
    question = {"vary": {"servers": [1]}, "target": {metric: 3}, "holdout": False, "window": 3600}
    worst = get_worst(qgym.plan({"name": "dispatch", "trace": trace}, "lwl", **question))
    expected = {"mean_sojourn": (10 + 20 + 18) / 20, "mean_wait": 10 / 20}[metric]
    assert (worst["value"], worst["start"], worst["jobs"]) == (pytest.approx(expected), 3600, 2)


@pytest.mark.parametrize(
    ("name", "policy", "key"), [("dispatch", "lwl", "servers"), ("autoscale", "fixed", "replicas")]
)
def test_periodic_peak_window_matches_erlang_c(name, policy, key):
    # The last quarter of the cycle has 12.5 arrivals a second.
    arrivals = {"name": "periodic", "profile": [1, 1, 1, 5], "period": 4000}
    env = {"name": name, "arrival_rate": 5, "arrivals": arrivals}
    question = {"vary": {key: [14, 15, 16, 17]}, "target": {"mean_wait": 0.125}, "jobs": 320_000}
    assert qgym.plan(env, policy, **question).plan == {key: 15}
    found = qgym.plan(env, policy, **question, window=1000)
    worst = get_worst(found)
    assert found.plan == {key: 16} and worst["start"] == 3000
    # Erlang C: 26.41% of the jobs wait at 16 servers, for a mean of 1 / (16 - 12.5).
    assert worst["value"] == pytest.approx(0.2641 / 3.5, abs=2 * worst["half_width"])
    assert worst["half_width"] < 0.02


def test_network_schedule_is_cut_into_windows():
    schedule = {"arrival_rates": [[5], [15]], "durations": [4000, 2000], "service_rates": [[1]]}
    question = {"vary": {"env.pools.0": [20]}, "target": {"mean_sojourn": 1.2}, "window": 2000}
    found = qgym.plan({"name": "network", **schedule, "pools": [20]}, "cmu", **question, jobs=10**5)
    worst = get_worst(found)
    # Erlang C: at a load of 15, 16.04% of the jobs wait for one of 20 servers.
    assert worst["value"] == pytest.approx(1 + 0.1604 / 5, abs=2 * worst["half_width"])
    assert worst["start"] == 4000 and worst["half_width"] < 0.02


@pytest.mark.parametrize("means", [np.zeros(48), np.linspace(-3, 0, 48), -9.0 * np.arange(48)])
@pytest.mark.parametrize("run_count", [4, 16])
def test_interval_of_maximum_covers(means, run_count):
    samples = means + np.random.default_rng(0).normal(size=(400, run_count, 48))
    _, values, half_widths = np.transpose(list(map(estimate_maximum, samples)))
    assert (np.abs(values) <= half_widths).mean() >= 0.93


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("env.trace.path=log.csv window=0", "window must be positive"),
        ("env.trace.path=log.csv window=1", "at least 14.4 seconds"),
        ("env.arrival_rate=1 window=60", "a trace, or periodic arrivals"),
    ],
)
def test_bad_window_is_refused(shell, arguments, cause):
    write_spike_log("log.csv")
    line = "plan env=dispatch policy=lwl vary=servers target={mean_wait:1}"
    assert cause in shell.refusal(f"{line} {arguments}")


def test_manifest_header_states_result_and_keeps_file_name_in_comment(tmp_path):
    trace = write_spike_log(tmp_path / "log\nkind: Secret\u2028a: b.csv")
    question = {"vary": {"policy.target": [0.7]}, "target": {"p99_sojourn": 1.5}}
    found = qgym.plan({"name": "autoscale", "trace": trace}, "hpa", **question)
    text = found.native_settings["text"]
    header, body = text[: text.index("apiVersion")], text[text.index("apiVersion") :]
    assert all(line.startswith("#") for line in header.splitlines())
    assert yaml.safe_load(text) == yaml.safe_load(body)
    worst_hour = max(found.result.over_time["p99_sojourn"])
    assert worst_hour > 20 and f"p99_sojourn is {worst_hour:.6g}" in header
    for fact in ("p99_sojourn <= 1.5", "not in every window", "Held-out part: p99", "34,860 jobs"):
        assert fact in header


@pytest.mark.parametrize("spike_hours", [(12, 36), (36,)], ids=["both_parts", "held_out_part"])
def test_unmet_target_exits_with_3_and_writes_no_manifest(shell, spike_hours):
    trace = write_spike_log("log.csv", spike_hours)
    for _ in ("first run", "stored run"):
        outcome = shell(f"{HPA} window=3600 out=a")
        assert outcome.code == 3 and "apiVersion" not in outcome.out
        assert not Path("a/hpa.yaml").exists()
    assert not qgym.load_results("a")["met"].any()
    question = {"vary": {"policy.target": [0.7]}, "target": {"p99_sojourn": 1.5}, "window": 3600}
    with pytest.warns(UserWarning, match="misses the target|No setting"):
        found = qgym.plan({"name": "autoscale", "trace": trace}, "hpa", **question)
    assert not found.met and found.native_settings is None


def test_sweep_exits_with_3_if_any_job_misses(shell):
    write_spike_log("log.csv")
    outcome = shell(f"{HPA} -m window=3600,172800 out=s")
    assert outcome.code == 3 and "job window=3600 does not meet its target" in outcome.err
    assert [path.parent.name for path in Path("s").glob("*/hpa.yaml")] == ["window=172800"]


@pytest.mark.parametrize("status", ["complete", "interrupted"])
def test_resume_withdraws_manifest_of_earlier_release(shell, status):
    write_spike_log("log.csv", (36,))
    line = f"{HPA} window=3600 out=a"
    assert shell(line).code == 3
    document = json.loads(Path("a/results.json").read_text())
    del document["planning"]["windows"]
    document["planning"] |= {
        "met": True,
        "native_settings": {"file": "hpa.yaml", "text": "kind: X"},
    }
    Path("a/results.json").write_text(json.dumps(document | {"status": status}))
    Path("a/hpa.yaml").write_text("kind: X")
    outcome = shell(line)
    assert outcome.code == 3 and "kind: X" not in outcome.out and not Path("a/hpa.yaml").exists()
    assert Path("a/hpa.yaml.rejected").read_text() == "kind: X"
