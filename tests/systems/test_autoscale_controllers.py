"""The controllers: decision sequences worked out from their documentation, and their settings."""

import math

import numpy as np
import pytest
from autoscale_support import replay
from support import assert_covers

import qgym
from qgym.agents.search.rollouts import Player
from qgym.base.files import shipped
from qgym.base.streams import seed_streams
from qgym.systems.activation.autoscale.traffic import Profile, offered_loads
from qgym.theory.erlang import staffing
from qgym.workload.bootstrap import ResampledFile

STANDBY = 101


def decisions(name, readings, replicas, interval=15, slots=1, startup=0, **options):
    """The replicas after each reading. Those asked for are ready by the next, by default."""
    system = qgym.make_system("autoscale", interval=interval, slots=slots, startup=startup)
    policy, names = qgym.make_policy(name, system, **options), [v.name for v in system.observed]
    found = []
    for reading in readings:
        shown = {"desired": replicas, "ready": replicas, "elapsed": interval, **reading}
        shown["starting"] = shown["desired"] - shown["ready"]
        found.append(int(policy.predict([shown.get(key, 0) for key in names])[0]))
        replicas = found[-1] % STANDBY
    return found


def hpa(utilisations, replicas, **options):
    readings = [u if isinstance(u, dict) else {"utilisation": u} for u in utilisations]
    return decisions("hpa", readings, replicas, **options)


def knative(concurrencies, replicas, **options):
    readings = [c if isinstance(c, dict) else {"mean_concurrency": c} for c in concurrencies]
    return decisions("knative", readings, replicas, interval=2, **options)


def test_hpa_scales_by_the_ratio_outside_its_tolerance():
    # The documentation's examples: twice the target doubles, and half of it halves.
    assert hpa([0.8], 10, target=0.4) == [20]
    assert hpa([0.2], 10, target=0.4, down_window=0) == [5]
    assert hpa([0.55, 0.45, 0.56, 0.44], 10, target=0.5, down_window=0) == [10, 10, 12, 11]
    assert hpa([0, 0], 3, down_window=0) == [1, 1]


def test_hpa_comes_down_to_the_highest_recommendation_of_five_minutes():
    # The recommendations are 20, then 12, and then 4 each time.
    assert hpa([1, 0.3, *[0.1] * 20], 10, target=0.5) == [20] * 20 + [12, 4]


def test_hpa_adds_the_larger_of_four_pods_and_all_of_them_in_fifteen_seconds():
    assert hpa([1] * 5, 1, target=0.1) == [5, 10, 20, 40, 80]
    assert hpa([1] * 7, 1, target=0.1, interval=5) == [5, 5, 5, 10, 10, 10, 20]
    assert hpa([1] * 4, 1, target=0.1, behavior=False) == [4, 8, 16, 32]
    assert hpa([1] * 3, 16, target=0.8) == [20, 25, 32]
    assert hpa([1] * 3, 4, target=0.5, up_window=30) == [4, 8, 8]


def test_hpa_counts_pods_that_are_not_ready_as_idle_on_the_way_up():
    assert hpa([{"utilisation": 1, "ready": 4}], 10, target=0.5, down_window=0) == [10]
    assert hpa([{"utilisation": 1, "ready": 8}], 10, target=0.5) == [16]
    assert hpa([{"utilisation": 0.25, "ready": 8}], 10, target=0.5, down_window=0) == [4]


def test_hpa_ignores_a_pod_until_it_has_been_ready_for_an_interval(tmp_path):
    # Ten saturated pods ask for 13. Multiplying their utilisation by 13 would ask for 16 or 17.
    readings = [1, {"utilisation": 1, "ready": 10}, 1, 10 / 13]
    assert hpa(readings, 10, startup=30) == [13] * 4
    env = replay(tmp_path, [0] * 9 + [600], [600] * 9 + [0], slots=10, initial_replicas=1)
    row = qgym.evaluate(env, {"name": "hpa", "target": 0.5})
    assert max(row.over_time["replicas"]) == pytest.approx(2)
    assert row.metrics["mean_replicas"] == pytest.approx(1.975)


def test_hpa_scale_down_policy_matches_the_documented_example():
    # Kubernetes' manual: the larger of 4 pods and 10% a minute takes 80 to 72, and then to 64.
    policy = {"down_window": 0, "down_pods": 4, "down_percent": 10, "down_period": 60}
    assert hpa([0] * 9, 80, **policy) == [72] * 4 + [64] * 4 + [57]
    assert hpa([0], 30, **policy) == [26]
    assert hpa([0], 30, down_window=0, down_pods=0) == [30]


def test_hpa_target_is_relative_to_the_cpu_request():
    assert hpa([0.75, 1], 10, target=1.5, cpu_ratio=2) == [10, 14]
    assert "never scales up" in qgym.make_policy("hpa", "autoscale", target=1.5).notes[0]


def test_each_autoscaler_begins_with_its_own_pool_for_the_load():
    system = qgym.make_system("autoscale", arrival_rate=12, slots=2)
    first = system.initial_state()[: len(system.observed)]
    for name in ("hpa", "knative", "keda"):
        assert qgym.make_policy(name, system, target=0.25).predict(first)[0] == 24


def test_knative_follows_the_mean_of_its_stable_window():
    # With a limit of 10 the target is 7. The mean rises by 21 / 30 at each decision.
    found = knative([49] * 30 + [70] * 30, 7, slots=10)
    assert found == [7] * 30 + [8] * 10 + [9] * 10 + [10] * 10


def test_knative_panics_holds_for_a_minute_and_then_at_most_halves():
    # The panic window's mean is 2, 22, 42, 62, 42, 22 and 2. Only 22 is twice the ready pods.
    found = knative([2] * 30 + [62] * 3 + [2] * 35, 2, target=1)
    assert found[29:33] == [2, 22, 42, 62]
    assert found[33:] == [62] * 28 + [31, 15, 7, 3, 2, 2, 2]


def test_knative_goes_on_panicking_while_the_pods_are_not_ready():
    slow = [{"mean_concurrency": 8, "ready": 2}] * 10
    assert knative([2] * 30 + slow + [0] * 34, 2, target=1)[32:] == [8] * 38 + [4, 2, 1, 1]


def test_knative_scales_to_zero_after_its_window_and_its_grace():
    assert knative([0.5] * 30 + [0] * 46, 1)[30:] == [1] * (29 + 15) + [STANDBY] * 2
    assert knative([0] * 50, 1, min_replicas=1) == [1] * 50
    assert knative([4, 0, 0, 0], 4, target=1, stable_window=6, scale_down_delay=6) == [4, 4, 4, 2]


def test_knative_without_retention_removes_the_last_pod_within_seconds():
    assert knative([0.5] * 30 + [0] * 33, 1, grace=0)[30:] == [1] * (29 + 2) + [STANDBY] * 2


def test_knative_restarts_its_windows_after_zero_pods(tmp_path):
    # One request is a concurrency of 1, which at target 0.7 asks for two pods and panics.
    assert knative([0] * 100 + [0.1] + [0] * 31, 1)[100:] == [2] * 31 + [1]
    env = replay(tmp_path, [0, 1001, 2000], [1, 1, 0], startup=4)
    env["trace"]["step"] = 1
    replicas = qgym.evaluate(env, "knative").over_time["replicas"]
    assert replicas[1000:1060] == pytest.approx([0] + [2] * 59)


@pytest.mark.parametrize(("polling", "poll_time"), [(5, 1005), (7, 1001), (20, 1020), (30, 1020)])
def test_keda_polls_at_its_own_interval(tmp_path, polling, poll_time):
    env = replay(tmp_path, [0, 1000.5, 1100], [1, 1, 1], startup=0)
    row = qgym.evaluate(env, {"name": "keda", "polling": polling})
    assert 3 * row.metrics["mean_wait"] == pytest.approx(poll_time - 1000.5)


@pytest.mark.parametrize("polling", [5, 30])
@pytest.mark.parametrize(("tolerance", "expected"), [(0, 12), (None, 11)])
def test_keda_tolerance_applies_at_the_next_hpa_sync(tmp_path, polling, tolerance, expected):
    env = replay(tmp_path, [0] * 11 + [60, 600], [600] * 11 + [540, 0], initial_replicas=11)
    env["trace"]["step"] = 15
    policy = {"name": "keda", "target": 1, "tolerance": tolerance, "polling": polling}
    replicas = qgym.evaluate({**env, "startup": 0}, policy).over_time["replicas"]
    assert replicas[4:6] == pytest.approx([11, expected])


def test_keda_polls_to_leave_zero_and_cools_down_to_reach_it():
    lengths = [0, 40, 40, 40, 40, *[0] * 21]
    found = decisions("keda", [{"queued": n} for n in lengths], 0, down_window=0)
    assert found == [0, 0, 1, 5, 8, *[1] * 19, 0, 0]


def test_the_hybrid_rule_learns_to_warm_a_replica_just_in_time(tmp_path):
    (path := tmp_path / "hourly.csv").write_text(
        "time,size\n" + "".join(f"{3600 * k + 5},1\n" for k in range(100))
    )
    env = {"name": "autoscale", "trace": str(path), "startup": 5}
    timer, hybrid = (qgym.evaluate(env, name).metrics for name in ("keep_alive", "hybrid"))
    assert timer["waiting_fraction"] == pytest.approx(0.99)
    assert hybrid["waiting_fraction"] == 0
    # It stays warm for ten samples. Idle times then fall in the bin from 3,540 s, so it warms at
    # the first decision 0.9 * 3540 - 20 s after the one that follows a request, and unloads as
    # the next request ends. Requests arrive just after a decision, and take 1 s.
    warm_time = 3601 - 15 - 15 * math.ceil((0.9 * 3540 - 20) / 15)
    assert hybrid["mean_replicas"] * (99 * 3600 + 1) == pytest.approx(
        10 * 3600 + 15 + 89 * warm_time
    )


def test_the_offered_load_solves_its_equation():
    middles = (np.arange(2000) + 0.5) * 2 * math.pi / 2000
    loads = offered_loads(Profile(100 + 20 * np.sin(middles), 2 * math.pi / 2000), 1.0)
    assert loads == pytest.approx(100 + 10 * (np.sin(middles) - np.cos(middles)), abs=1e-3)


def test_the_offered_load_keeps_its_promise_where_staffing_by_the_rate_does_not():
    """The case of Feldman, Mandelbaum, Massey and Whitt."""
    profile = (100 + 20 * np.sin((np.arange(60) + 0.5) * math.pi / 30)).tolist()
    env = {"name": "autoscale", "arrival_rate": 100, "patience": {"mean": 1}, "answer_time": 0}
    env |= {"arrivals": {"name": "periodic", "profile": profile, "period": 2 * math.pi}}
    env |= {"startup": 0, "interval": math.pi / 30}
    by_rate, lagged = (
        qgym.evaluate(env, {"name": name, "service_level": 0.9})
        for name in ("erlang", "offered_load")
    )
    low, high = (row.metric_half_widths["service_level"] for row in (by_rate, lagged))
    assert by_rate.metrics["service_level"] + 2 * low < 0.9
    assert_covers(min(lagged.metrics["service_level"], 0.9), high, 0.9)


def counts(tmp_path, values, **options):
    stamps = np.datetime64("2024-01-01T00:00") + np.arange(len(values)) * np.timedelta64(30, "m")
    rows = "".join(f"{stamp}:00,{n}\n" for stamp, n in zip(stamps, values, strict=True))
    (path := tmp_path / "calls.csv").write_text("time,calls\n" + rows)
    trace = {"path": str(path), "count": "calls", **options}
    return qgym.make_system("autoscale", trace=trace, sizes={"mean": 180}, startup=0)


def test_erlang_writes_the_agents_of_each_interval(tmp_path):
    name, text = counts(tmp_path, [100, 300, 0, 50]).native_settings("erlang", {})
    agents = staffing([10, 30, 0, 5], 0.8, 20 / 180)
    assert (name, agents[0]) == ("staffing.csv", 14)
    assert text.splitlines()[:5] == [
        "start,time,replicas",
        *(f"{1800 * k},0{k // 2}:{k % 2 * 3}0:00,{n}" for k, n in enumerate(agents)),
    ]


def test_a_plan_for_the_test_part_knows_only_the_training_part(tmp_path):
    system = counts(tmp_path, [100] * 48 + [300] * 48, part="test", split=0.25)
    assert qgym.evaluate(system, "erlang").metrics["mean_replicas"] == pytest.approx(14)


def test_the_forecast_is_ready_for_a_peak_that_earlier_days_had():
    arrivals = {"name": "periodic", "profile": [1, 1, 6, 1], "period": 9600}
    env = {"name": "autoscale", "arrival_rate": 4, "arrivals": arrivals, "startup": 120}
    ahead = qgym.evaluate(env, {"name": "forecast", "headroom": 1.5}, replications=4).metrics
    behind = qgym.evaluate(env, {"name": "hpa", "target": 0.5}, replications=4).metrics
    assert ahead["mean_replicas"] < behind["mean_replicas"]
    assert ahead["mean_wait"] < behind["mean_wait"] / 10


@pytest.fixture
def office(tmp_path):
    """Six equal days of counts, with calls from 9:00 to 11:00 only."""
    calls = [600 * (9 <= hour % 24 < 11) for hour in range(6 * 24)]
    rows = "".join(f"{3600 * hour},{count}\n" for hour, count in enumerate(calls))
    (tmp_path / "calls.csv").write_text("time,calls\n" + rows)
    trace = {"path": str(tmp_path / "calls.csv"), "count": "calls"}
    return {"name": "autoscale", "sizes": {"mean": 60, "scv": 1}, "startup": 600, "trace": trace}


def test_on_the_test_part_the_forecast_knows_the_days_before(office):
    def replicas(part):
        """The replicas asked for at 8:55 on a quiet morning."""
        system = qgym.make_system({**office, "trace": {**office["trace"], "part": part}})
        policy, names = qgym.make_policy("forecast", system), [v.name for v in system.observed]
        for elapsed in (0, 15):
            shown = {"time_of_day": (8 + 55 / 60) / 24, "elapsed": elapsed}
            action, _ = policy.predict([shown.get(name, 0) for name in names])
        return int(action)

    # From 9:00 the load is 10, for which square-root staffing asks for 14.
    assert replicas("train") == 0
    assert 13 <= replicas("test") <= 15


def test_a_roster_meets_resampled_days_at_their_time_of_day(office):
    env = {**office, "patience": 120, "trace": {**office["trace"], "bootstrap": True}}
    row = qgym.evaluate(env, "erlang", jobs=1, replications=4)
    # The days are alike, so resampling them must leave little doubt.
    assert row.metric_half_widths["mean_replicas"] < 0.05 * row.metrics["mean_replicas"]
    resampled = {**env, "trace": ResampledFile(**env["trace"], draw=1)}
    assert qgym.make_system(resampled)._calendar.origin == pytest.approx(9 * 3600, abs=120)


def test_bootstrap_keeps_closed_days_closed(tmp_path):
    calls = [100 * (9 <= hour % 24 < 17 and hour // 24 % 7 < 5) for hour in range(12 * 24)]
    system = counts(tmp_path, np.repeat(calls, 2), bootstrap=True)
    row = qgym.evaluate(system, "erlang", jobs=1, replications=4)
    assert row.metrics["service_level"] > 0.8
    assert row.metric_half_widths["service_level"] < 0.1


def test_search_allocates_the_memory_of_each_candidate():
    short, long = (qgym.make_policy("hpa", "autoscale", down_window=w) for w in (300, 3600))
    assert len(Player(short).turn(long, seed_streams(0)).memory) == long.memory > short.memory


def get_action(policy, **observation):
    names = [v.name for v in policy.system.observed]
    return int(policy.predict([{"elapsed": 15, **observation}.get(key, 0) for key in names])[0])


def test_agent_fallback_never_scales_down_under_overload():
    policy = qgym.make_policy("ready", "autoscale")
    saturated = {"desired": 40, "ready": 40, "in_service": 40, "utilisation": 1}
    assert get_action(policy, **saturated, queued=40_000) == 100
    assert get_action(policy, **saturated, queued=60_000) == 100
    assert get_action(policy, **saturated, queued=10**9) == 100
    # Clients that time out keep the queue short, and only the counters pass the limit.
    assert get_action(policy, **saturated, attempts=10**6, timeouts=10**6) == 40
    assert get_action(policy, desired=40, ready=40, mean_latency=10**6) == 11


def test_agent_on_other_parameters_gets_a_note():
    policy = qgym.make_policy("ready", {"name": "autoscale", "arrival_rate": 8})
    assert policy.notes == []
    env = {"name": "autoscale", "sizes": {"mean": 2}, "startup": 5}
    expected = "it was trained with sizes.mean=1.0, startup=30.0, and may not suit these parameters"
    assert qgym.make_policy(policy, env).notes == [expected]
    assert qgym.make_policy(str(shipped("policies") / "autoscale"), env).notes == [expected]
