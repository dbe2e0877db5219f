"""The pool itself: against textbooks, against Ciw, and on cases small enough to follow by hand."""

import json

import gymnasium
import numpy as np
import pytest
from autoscale_support import assert_metric, fixed, replay
from support import assert_theory_matches_simulation, short_run
from system_facts import Buffer, Facts

import qgym
from qgym.cli import main
from qgym.presentation import timelines

TEN = {"name": "autoscale", "arrival_rate": 8, "sizes": {"mean": 1}}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"startup": 1e6, "interval": 1e-4},
        {"startup": {"mean": 50}, "interval": 1e7},
        {"interval": 0},
    ],
)
def test_ten_replicas_are_mm10_whatever_the_start_up_and_the_interval(changes):
    row = qgym.evaluate({**TEN, **changes}, fixed(10), method="simulate", warmup=0)
    assert_metric(row, "mean_wait", 0.40918 / 2)
    assert_metric(row, "waiting_fraction", 0.40918)
    assert row.metrics["mean_replicas"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("changes", "source"),
    [
        ({"slots": 4, "answer_time": 0.1}, "Erlang C"),
        ({"patience": 0, "sizes": {"mean": 1, "scv": 0.3}}, "Erlang B"),
        ({"patience": {"mean": 2}, "answer_time": 0.2, "late_cost": 1}, "Erlang A"),
        ({"startup": {"mean": 2}, "max_replicas": 12}, "M/M/c with set-up times"),
        ({"arrival_rate": 900, "patience": {"mean": 1}, "answer_time": 0.01}, "Erlang A"),
    ],
)
def test_the_closed_forms_hold(changes, source):
    exact = {p.source for p in qgym.make_system({**TEN, **changes}).theory() if not p.approximate}
    assert source in exact
    # The large pool's abandonments are rare and come in clusters, so they need a longer run.
    jobs = 8_000_000 if "arrival_rate" in changes else 2_000_000
    assert_theory_matches_simulation({**TEN, **changes}, jobs=jobs)


def test_the_mm1_retrial_queue():
    retrial = {"patience": 0, "retries": 10**9, "backoff": {"mean": 2}, "backoff_factor": 1}
    row = qgym.evaluate({**TEN, "arrival_rate": 0.6, **retrial}, fixed(1))
    # Falin and Templeton: the wait is load / (1 - load) times a service and a backoff.
    assert_metric(row, "mean_wait", 1.5 * (1 + 2))
    assert_metric(row, "attempts_per_request", 1 + 1.5 * (1 + 2) / 2)
    assert row.metrics["abandoned_fraction"] == 0
    assert not qgym.evaluate({**TEN, "arrival_rate": 1.1, **retrial}, fixed(1)).stable


def test_the_balancers_have_their_known_waits():
    def row(balancer, replicas=4):
        env = {**TEN, "arrival_rate": 0.7 * replicas, "balancer": balancer}
        return qgym.evaluate(env, fixed(replicas), jobs=2_000_000)

    assert_metric(row("random"), "mean_wait", 0.7 / 0.3)
    # Round robin makes each replica E4/M/1.
    root = 0.0
    for _ in range(500):
        root = (2.8 / (2.8 + 1 - root)) ** 4
    assert_metric(row("round_robin"), "mean_wait", root / (1 - root))
    # Mitzenmacher's limit, which 1,000 replicas miss by about one part in a thousand.
    limit = sum(0.7 ** (2**k - 2) for k in range(1, 9))
    assert row("least_request", 1000).metrics["mean_sojourn"] == pytest.approx(limit, rel=0.01)


def test_ciw_agrees_on_a_schedule_with_reneging(tmp_path):
    """Ciw replaces all its servers at each shift, so the shifts here have breaks between them."""
    ciw = pytest.importorskip("ciw")
    draws, shifts = np.random.default_rng(0), [3, 0, 5, 0, 1, 0]
    gaps, sizes = np.append(0, draws.exponential(0.5, 1999)), draws.exponential(1.5, 2000)

    class Sizes(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return sizes[ind.id_number - 1]

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), 1e9])],
        service_distributions=[Sizes()],
        number_of_servers=[ciw.Schedule(shifts, [7.0 * k for k in range(1, 7)])],
        reneging_time_distributions=[ciw.dists.Deterministic(9.0)],
    )
    (peer := ciw.Simulation(network)).simulate_until_max_time(gaps.sum() + 100)
    records = peer.get_all_records()
    served = [r.exit_date - r.arrival_date for r in records if r.record_type == "service"]
    assert len(records) == 2000 and 500 < len(served) < 1900

    env = replay(tmp_path, gaps.cumsum(), sizes, startup=0, interval=7, patience=9)
    ours = qgym.evaluate(env, {"name": "schedule", "replicas": shifts, "period": 7}).metrics
    assert ours["abandoned_fraction"] == pytest.approx(1 - len(served) / 2000, rel=1e-12)
    assert ours["mean_sojourn"] == pytest.approx(np.mean(served), rel=1e-9)
    assert ours["mean_wait"] == pytest.approx(np.mean([r.waiting_time for r in records]), rel=1e-9)


def test_a_replica_is_paid_for_from_its_start_until_it_has_drained(tmp_path):
    env = replay(tmp_path, [0, 1, 30], [8, 14, 1], startup=3, interval=10, initial_replicas=1)
    row = qgym.evaluate(env, {"name": "schedule", "replicas": [2, 0, 0, 1], "period": 10})
    # One runs to 10, one starts at 0 and serves from 3 to 17, and one from 30 to 34.
    assert row.metrics["mean_wait"] == pytest.approx((0 + 2 + 3) / 3)
    assert row.cost == pytest.approx((10 + 17 + 4 + 0.1 * 5) / 30)
    assert row.exact


@pytest.mark.parametrize(
    ("abandonment", "lost", "busy"), [("queue", 1, 6), ("cancel", 1, 3), ("orphan", 2, 7)]
)
def test_what_becomes_of_the_work_of_a_client_that_gives_up(tmp_path, abandonment, lost, busy):
    env = replay(tmp_path, [0, 1.5, 20], [5, 1, 1], patience=2, abandonment=abandonment)
    metrics = qgym.evaluate(env, fixed(1)).metrics
    assert metrics["abandoned_fraction"] == pytest.approx(lost / 3)
    # Under cancel the second request begins at 2 and is done in time.
    assert metrics["utilisation"] * 21 == pytest.approx(busy + (abandonment == "cancel"))


def test_the_backoff_doubles_up_to_its_limit(tmp_path):
    env = replay(tmp_path, [0, 0.5], [11, 1], patience=0, retries=9, backoff=1, max_backoff=5)
    metrics = qgym.evaluate(env, fixed(1)).metrics
    assert metrics["mean_wait"] == pytest.approx((1 + 2 + 4 + 5) / 2)
    assert metrics["attempts_per_request"] == 3


def test_a_retry_storm_is_unstable_and_a_peak_is_not():
    storm = {**TEN, "patience": 3, "retries": 3, "jitter": 0.5}
    assert not short_run({**storm, "abandonment": "orphan"}, fixed(10), jobs=50_000).stable
    assert short_run({**storm, "abandonment": "cancel"}, fixed(12), jobs=50_000).stable
    peaks = {**TEN, "arrivals": {"name": "periodic", "profile": [1, 3], "period": 400}}
    assert qgym.evaluate(peaks, fixed(10)).stable
    assert not qgym.evaluate(TEN, fixed(8)).stable


def test_keep_alive_starts_a_replica_at_once_and_stops_it_on_time(tmp_path):
    env = replay(tmp_path, [0, 5, 100, 100.5], [1, 1, 4, 1], startup=2, interval=1000)
    row = qgym.evaluate({**env, "initial_replicas": 0}, {"name": "keep_alive", "timeout": 10})
    assert row.metrics["mean_wait"] == pytest.approx((2 + 0 + 2 + 2) / 4)
    assert row.metrics["mean_replicas"] * 106 == pytest.approx(16 + 6 + 5.5)


def test_knative_leaves_zero_at_once_and_keda_at_its_next_poll(tmp_path):
    env = replay(tmp_path, [0, 1001], [1, 1], startup=4)
    assert qgym.evaluate(env, "knative").metrics["mean_wait"] == pytest.approx(4 / 2)
    env = replay(tmp_path, [0, 1001, 2000], [1, 1, 0], startup=4)
    waits = qgym.evaluate(env, "keda").over_time["mean_sojourn"]
    assert [x for x in waits if x is not None][1] == pytest.approx(1020 - 1001 + 4 + 1)


def test_a_replay_shows_traffic_replicas_and_latency_over_time(tmp_path):
    env = replay(tmp_path, [0, 1, 12, 20], [1, 1, 1, 1], startup=0, interval=10, patience=3)
    env["trace"]["step"] = 10
    row = qgym.evaluate(env, {"name": "schedule", "replicas": [2, 0], "period": 10})
    assert row.over_time["replicas"] == pytest.approx([2, 0])
    assert (row.over_time["jobs"], row.over_time["abandoned"]) == ([2, 2], [0, 1])
    assert row.over_time["load"] == pytest.approx([0.2, 0.2])
    assert "of at most 100" in row.trace["lines"][3]
    document = {"results": [row.as_dict()], "config": {"env": env}, "point": {}}
    labels = [axes.get_ylabel() for axes in timelines.over_time(document).axes]
    assert labels == ["requests a second", "replicas", "p99 sojourn (s)"]


def test_a_large_pool_has_few_actions_and_its_baselines_stay_exact():
    env = gymnasium.make("qgym/Autoscale-v0", arrival_rate=5000, max_replicas=10_000, interval=1)
    names = env.unwrapped.system.actions
    assert env.action_space.n == 16
    before = env.reset(seed=0)[0][2]
    assert env.step(names.index("remove_4_or_10%"))[0][2] == before - before // 10
    row = short_run(env, fixed(5137), jobs=100_000, replications=2)
    assert row.metrics["mean_replicas"] == pytest.approx(5137)
    assert short_run(env, fixed(5137), horizon=2).metrics["mean_replicas"] == pytest.approx(5137)


@pytest.mark.parametrize("preset", ["web_service", "serverless", "call_centre"])
def test_a_preset_runs_from_the_command_line(preset, tmp_path, capsys):
    words = ["evaluate", f"env={preset}", "policy=fixed", "jobs=200000", "format=json"]
    assert main([*words, f"out={tmp_path / 'run'}"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["results"]
    assert row["stable"] and row["metrics"]["throughput"] > 0


def test_search_learns_a_better_controller_than_it_starts_from():
    env = {**TEN, "delay_cost": 20, "interval": 2, "startup": 4}
    row = qgym.train(
        env, "search", steps=200_000, validations=1, validation_jobs=100_000, gap=False
    )
    first, last = (row.details["curve"][i] for i in (0, -1))
    assert last["cost"] + last["half_width"] < first["cost"] - first["half_width"]


def test_monitoring_shows_the_last_interval(tmp_path):
    config = replay(tmp_path, [0, 1, 2, 50], [4, 2, 9, 1], interval=10)
    env = gymnasium.make("qgym/Autoscale-v0", **config)
    env.reset(seed=0)
    names = [v.name for v in env.unwrapped.system.observed]
    shown = dict(zip(names, env.step(2)[0], strict=True))
    expected = {"ready": 2, "in_service": 1, "attempts": 3, "peak_concurrency": 3}
    expected |= {"mean_concurrency": 1.4, "utilisation": 0.65, "mean_latency": 3}
    expected |= {"time_of_day": 10 / 86_400, "elapsed": 10, "queued": 0}
    assert {name: shown[name] for name in expected} == pytest.approx(expected)


FACTS = {
    "autoscale": Facts(
        {
            "arrival_rate": 2,
            "sizes": {"mean": 1.5},
            "startup": {"mean": 2},
            "patience": {"mean": 3},
            "max_replicas": 7,
            "interval": 0.7,
            "answer_time": 0.5,
            "delay_cost": 0.5,
            "second": 0.02,
        },
        "arrival_rate replica_cost delay_cost",
        "sizes startup patience backoff interval answer_time second",
        lambda m: (2, m["throughput"] + m["loss_rate"]),
        lambda m: [
            (2 * m["mean_wait"], m["mean_queue"]),
            (m["mean_queue"] / 3, m["loss_rate"]),
            (1.5 * m["throughput"], m["utilisation"] * m["mean_replicas"]),
        ],
        queued=False,
        buffer=Buffer(
            "activation.autoscale.store._MOST_RECORDS",
            {"patience": None, "startup": 1e9},
            "queued",
            2,
        ),
        shapes=[
            {
                "balancer": "least_request",
                "slots": 2,
                "patience": 0.3,
                "retries": 1,
                "abandonment": "orphan",
                "control": "change",
                "max_replicas": 5,
                "interval": 0.2,
            }
        ],
    )
}
