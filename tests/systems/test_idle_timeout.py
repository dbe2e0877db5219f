import itertools
import math

import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation
from system_facts import Facts

import qgym

POISSON = {"name": "idle_timeout", "arrivals": "poisson"}


def traced(folder, times, sizes, **parameters):
    path = folder / "jobs.csv"
    rows = [f"{float(time)},{float(size)}" for time, size in zip(times, sizes, strict=True)]
    path.write_text("\n".join(["at,work", *rows]))
    trace = {"path": str(path), "time": "at", "size": "work"}
    return qgym.make_system("idle_timeout", trace=trace, speed=1, **parameters)


def random_jobs(seed, count):
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(rng.choice([0.3, 3.0], count))
    return gaps.cumsum() - gaps[0], rng.exponential(0.2, count)


def replayed_cost(system, times, sizes, timeouts):
    """The cost rate on a clock, job by job, with a timeout for the gap before each job."""
    free = always_free = held = asleep = waking = wakeups = 0.0
    for time, size, timeout in zip(times, sizes, timeouts, strict=True):
        start = max(time, free)
        if time - free > timeout:
            asleep += time - free - timeout
            start, waking, wakeups = (
                time + system.wake_delay,
                waking + system.wake_delay,
                wakeups + 1,
            )
        free, always_free = start + size, max(time, always_free) + size
        held += free - time
    horizon = always_free + system.wake_delay
    active = sum(sizes) + waking
    energy = 20 * active + asleep + 14 * (horizon - asleep - active) + 10 * wakeups
    return (held + energy + system.switch_weight * wakeups) / horizon


@pytest.mark.parametrize(
    "env",
    [
        {"name": "idle_timeout"},
        POISSON,
        {**POISSON, "sizes": "deterministic", "speed": 1.5, "wake_delay": 2, "switch_weight": 1},
    ],
)
def test_theory_matches_simulation(env):
    assert_theory_matches_simulation(env)


def test_a_trace_worked_by_hand(tmp_path):
    # Busy to 1, idle to 3, asleep to 5, waking to 5.5, busy to 7.5, idle to 8, busy to 9, idle.
    system = traced(tmp_path, [0, 5, 6, 8], [1, 1, 1, 1], timeouts=[2])
    row = qgym.evaluate(system, {"name": "fixed", "timeout": 2})
    assert row.exact
    assert row.metrics["mean_sojourn"] == pytest.approx((1 + 1.5 + 1.5 + 1) / 4)
    assert row.metrics["mean_power"] == pytest.approx((4.5 * 20 + 3 * 14 + 2 + 10) / 9.5)

    env = gymnasium.make("qgym/IdleTimeout-v0", **system.spec())
    assert env.reset(seed=0)[0].tolist() == [1, 1, 0, 0, 0, 0]
    assert env.step(1)[0].tolist() == [2, 1.5, 4, 0, 0, 0]
    obs, _, terminated, truncated, _ = env.step(1)
    assert (obs[2:].tolist(), terminated, truncated) == ([0.5, 4, 0, 0], False, True)


@pytest.mark.parametrize("times", [[0, 10, 20, 30], [0, 1, 2, 3]])
def test_a_server_that_is_always_on_never_sleeps(tmp_path, times):
    row = qgym.evaluate(traced(tmp_path, times, [8] * 4), "always_on")
    assert row.metrics["sleep_fraction"] == row.metrics["wakeup_rate"] == 0
    assert row.metrics["mean_power"] == pytest.approx(14 + 6 * row.metrics["utilisation"])


@pytest.mark.parametrize("timeout", [0, 0.37, 2, math.inf])
def test_timers_on_and_off_the_menu_match_a_plain_replay(tmp_path, timeout):
    times, sizes = random_jobs(0, 500)
    system = traced(tmp_path, times, sizes, timeouts=[2], switch_weight=3)
    policy = "always_on" if timeout == math.inf else {"name": "fixed", "timeout": timeout}
    expected = replayed_cost(system, times, sizes, [timeout] * 500)
    assert qgym.evaluate(system, policy).cost == pytest.approx(expected, rel=1e-9)
    assert_theory_matches_simulation(system)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("delay", [0, 0.1, 1.5])
def test_the_clairvoyant_bound_lies_below_every_choice_of_sleeps(tmp_path, seed, delay):
    times, sizes = random_jobs(seed, 9)
    system = traced(tmp_path, times, sizes, wake_delay=delay)
    choices = itertools.product([0, math.inf], repeat=9)
    best = min(replayed_cost(system, times, sizes, timeouts) for timeouts in choices)
    bound = qgym.evaluate(system, "clairvoyant")
    assert bound.kind == "bound"
    assert bound.cost <= best * (1 + 1e-12)
    if delay == 0:
        assert bound.cost == pytest.approx(best)


def test_the_break_even_timer_is_twice_the_clairvoyant_at_its_worst(tmp_path):
    # Every idle period just outlasts the break-even time of 10 / 14.
    times = np.arange(1000) * (10 / 14 + 1e-6)
    system = traced(tmp_path, times, [1e-9] * 1000, wake_delay=0, sleep_power=0)
    timer, bound = qgym.compare(system, ["break_even", "clairvoyant"])
    assert timer.cost / bound.cost == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(("rate", "sleeps"), [(0.3, True), (2, False)])
def test_under_poisson_arrivals_an_extreme_is_optimal(rate, sleeps):
    env = {**POISSON, "arrival_rate": rate}
    optimum, *rows = qgym.compare(env, jobs=200_000)
    assert (optimum.metrics["wakeup_rate"] > 0) == sleeps
    confirmed = qgym.evaluate(env, optimum.controller)
    assert_covers(confirmed.cost, confirmed.half_width, optimum.cost)
    for row in rows:
        assert (row.cost + 2 * row.half_width >= optimum.cost) == (row.kind != "bound")


def test_under_bursts_the_past_is_worth_knowing():
    policies = ["adaptive", {"name": "fixed", "timeout": "best"}, "sleep_at_once", "always_on"]
    adaptive, *others = qgym.compare("idle_timeout", policies)
    assert [row.cost for row in others] == sorted(row.cost for row in others)
    assert others[0].excess > 2 * others[0].excess_half_width > 0
    m, widths = adaptive.metrics, adaptive.metric_half_widths
    assert_covers(m["throughput"], widths["throughput"], 1)
    assert_covers(m["utilisation"], widths["utilisation"], 0.1)


def test_the_time_unit_does_not_matter():
    per_time = ["arrival_rate", "speed", "busy_power", "idle_power", "sleep_power", "delay_weight"]
    system = qgym.make_system("idle_timeout")
    faster = system.replace(wake_delay=0.5 / 64, **{k: 64 * getattr(system, k) for k in per_time})
    assert qgym.evaluate(faster, "adaptive").cost == pytest.approx(
        64 * qgym.evaluate(system, "adaptive").cost
    )


def test_a_busy_period_may_outlast_a_step_and_the_trace(tmp_path):
    system = traced(tmp_path, np.arange(25_000), [2] * 25_000)
    for row in qgym.compare(system):
        assert row.metrics["mean_sojourn"] == pytest.approx(2 + 24_999 / 2)
    env = gymnasium.make("qgym/IdleTimeout-v0", **system.spec())
    env.reset(seed=0)
    assert env.step(0)[3]


def test_the_post_decision_state_shows_the_timer():
    system = qgym.make_system("idle_timeout", history=1)
    out, shares = np.zeros(system.afterstate_size), []
    for action in range(len(system.actions)):
        system.dynamics.after(np.array([3.0, 1.0, 2.0]), action, system.constants, out)
        shares.append(out[-1])
    assert out[:3].tolist() == [3, 1, 2]
    assert (shares[0], shares[5], shares[-1]) == (0, 0.5, 1)


def test_an_infinite_mean_is_reported():
    row = qgym.evaluate({**POISSON, "sizes": {"name": "pareto", "shape": 1.5}}, "break_even")
    assert (row.stable, row.cost) == (True, math.inf)


def test_a_timer_off_the_menu_cannot_drive_the_environment():
    with pytest.raises(ValueError, match=r"0\.3 is not an action; add it to timeouts"):
        qgym.make_policy("fixed", "idle_timeout", timeout=0.3).predict(np.zeros(6))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"arrival_rate": 12}, r"stability needs load = .* but 1.2 is not below 1"),
        ({"sleep_power": 15}, "sleep_power <= idle_power <= busy_power"),
        ({"timeouts": [1, -1]}, r"timeouts\[1\] must be zero or more"),
        ({"history": 0}, "history must be between 1 and"),
        ({"trace": "no-such-file.csv"}, "cannot read the trace"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_system("idle_timeout", **parameters)


def test_a_trace_does_not_silently_override_a_rate(tmp_path):
    with pytest.raises(ValueError, match="give trace or arrival_rate, not both"):
        traced(tmp_path, [0, 1], [1, 1], arrival_rate=2)


FACTS = {
    "idle_timeout": Facts(
        {
            "arrival_rate": 2,
            "arrivals": "poisson",
            "sizes": {"mean": 2, "scv": 3},
            "wake_energy": 2,
        },
        "arrival_rate delay_weight busy_power idle_power sleep_power",
        "sizes wake_delay",
        lambda m: (2, m["throughput"]),
        lambda m: [(m["utilisation"], 2 * 2 / 10)],
        solvable=False,
    ),
}
