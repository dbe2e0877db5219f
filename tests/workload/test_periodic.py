import numpy as np
import pytest
from support import assert_covers, short_run

import qgym
from qgym.base.streams import seed_streams
from qgym.engine.run import Run
from qgym.workload import Arrivals, Periodic
from qgym.workload.arrivals import next_gap, time_in_cycle


def arrivals_of(process, rate, count, seed=0):
    """The times, on a clock that starts with a cycle, and the times that the phases tell."""
    code, rng, phase = process.code(rate), seed_streams(seed), 0
    gaps, told = np.empty((2, count))
    for i in range(count):
        gaps[i], phase = next_gap(code, phase, rng)
        told[i] = time_in_cycle(code, phase)
    return gaps.cumsum() - gaps[0] + told[0], told


@pytest.mark.parametrize("within", ["poisson", {"scv": 0.2}, "batch"])
def test_jobs_follow_the_profile_and_the_phase_tells_the_time(within):
    process = Periodic(profile=[1, 0, 3, 4, 2], period=50, day_start=30, within=within)
    times, told = arrivals_of(process, 2.0, 40_000)
    assert (times - told + 25) % 50 - 25 == pytest.approx(0, abs=1e-6)
    # Batches of two double the variance.
    counts, error = np.histogram(told, 5, (0, 50))[0], (2 * 40_000 * 0.24) ** 0.5
    assert counts == pytest.approx([4000, 0, 12_000, 16_000, 8000], abs=4 * error)
    assert counts[1] == 0
    assert times[-1] == pytest.approx(20_000, rel=4 * (2 / 40_000) ** 0.5)


def test_each_day_has_its_own_level():
    process = Periodic(profile=[1, 1], period=20, days=2, variation=0.3)
    times, _ = arrivals_of(process, 10.0, 100_000)
    counts = np.bincount((times // 10).astype(int))[2:-1]
    assert counts.var() == pytest.approx(100 + 30**2, rel=4 * (3 / len(counts)) ** 0.5)
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 4 / len(counts) ** 0.5


def test_a_flat_profile_is_an_mm1_queue_without_its_formula():
    flat = {"name": "periodic", "profile": [1, 1, 1], "period": 500}
    env = {"name": "dispatch", "servers": 1, "load": 0.5, "arrivals": flat}
    row = qgym.evaluate(env, "lwl")
    assert_covers(row.cost, row.half_width, 2.0)
    assert qgym.analyze(env) == []
    with pytest.raises(ValueError, match="no finite Markov state"):
        qgym.evaluate(env, "random", method="exact")


# Load 2 for a quarter of the period: the fluid backlog peaks at 25,000, and so the mean is half.
RUSH = {"name": "periodic", "profile": [0, 1, 0, 0], "period": 100_000}


@pytest.mark.parametrize("jobs", [100, 1_000_000])
def test_a_long_overload_is_stable_and_a_run_covers_whole_cycles(jobs):
    env = {"name": "dispatch", "servers": 2, "speed": 0.5, "load": 0.5, "arrivals": RUSH}
    for policy in ("lwl", "sita_switch"):
        row = qgym.evaluate(env, policy, jobs=jobs)
        assert (row.stable, row.notes, row.details["cycles"]) == (True, [], 1)
    row = qgym.evaluate(env, "lwl", jobs=jobs)
    assert_covers(row.cost, row.half_width, 12_500)
    assert row.half_width < 0.02 * row.cost


def test_a_run_that_counts_time_covers_whole_cycles_too():
    env = {"name": "idle_timeout", "speed": 1, "arrival_rate": 0.5, "arrivals": RUSH}
    row = qgym.evaluate(env, "always_on", method="simulate")
    for name, value in {"utilisation": 0.5, "mean_sojourn": 12_500}.items():
        assert_covers(row.metrics[name], row.metric_half_widths[name], value)
    assert row.notes == []


def test_a_python_policy_meets_the_same_cycles():
    rush = {**RUSH, "period": 200}
    env = {"name": "idle_timeout", "speed": 1, "arrival_rate": 0.5, "arrivals": rush}
    compiled, own = (
        short_run(env, policy, jobs=3200, replications=4)
        for policy in ("sleep_at_once", lambda obs: 0)
    )
    assert own.cost == pytest.approx(compiled.cost)


def test_varying_days_lengthen_a_run_and_a_huge_cycle_does_not_converge():
    system = qgym.make_system("dispatch", arrivals={**RUSH, "variation": 0.1}, arrival_rate=1.0)
    warmup, *batches = Run(jobs=1000).get_schedule(system.get_time_scales({})).get_lengths(1)[0]
    assert (warmup, batches) == (400_000, pytest.approx([200_000] * 8))
    huge = {"name": "dispatch", "arrivals": {**RUSH, "period": 1e9}, "arrival_rate": 0.1}
    with pytest.warns(qgym.ShortRunWarning, match="cycle of the arrivals"):
        row = qgym.evaluate(huge, "lwl")
    # Each of 16 replications discards one cycle and scores one.
    assert (row.converged, row.details["required_jobs"]) == (False, pytest.approx(3.2e9, rel=0.04))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"profile": [0, 0]}, "not only zeros"),
        ({"days": 3}, "each of the 3 days"),
        ({"variation": 0.1, "levels": [1, 2]}, "not both"),
        ({"levels": [1] * 65}, "at most 64"),
        ({"within": "periodic"}, "must not be periodic"),
        ({"within": {"name": "batch", "size": 200}}, "128"),
        ({"period": 1e-9}, "a period must hold"),
    ],
)
def test_bad_parameters_are_refused(values, words):
    with pytest.raises(ValueError, match=words):
        Arrivals.parse({"name": "periodic", **values}, "arrivals").code(1.0)
