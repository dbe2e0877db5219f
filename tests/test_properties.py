"""What every registered system must satisfy away from its default parameters."""

import math
import re
from functools import cache

import numpy as np
import pytest
from support import CONTROLLED, HALF_WIDTHS, assert_covers, solve_or_skip
from system_facts import all_facts

import qgym
from qgym.base.limits import RunawayError
from qgym.engine.baselines import baselines_of
from qgym.engine.batch import STATUS, Batch
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.states import Growing
from qgym.engine.statistics import jackknife
from qgym.engine.system import COST, ENDED, SPAN, TIME, WAITING
from qgym.solvers.protocols import solver_defaults
from qgym.systems import REGISTRY
from qgym.workload import Distribution

TIME_METRICS = r"sojourn|mean_(wait|delay|cycle)"
RATE_METRICS = r"throughput|_rate|power|energy_saving"

# Other tests register systems of their own while they run.
REGISTERED = list(REGISTRY)
FACTS = {name: facts for name, facts in all_facts().items() if facts.flow}
BUFFERS = {name: facts.buffer for name, facts in FACTS.items() if facts.buffer}

every_env = pytest.mark.parametrize("name", CONTROLLED)
# A slotted system has the slot for its unit.
every_unit = pytest.mark.parametrize(
    ("name", "factor"),
    [(n, x) for n, f in FACTS.items() if f.rates + f.times for x in (2**-7, 1000)],
)


def scaled(value, factor):
    if isinstance(value, tuple):
        return [scaled(item, factor) for item in value]
    return value.scaled(factor) if isinstance(value, Distribution) else value * factor


@cache
def system_of(name, factor=1):
    """The system of its facts, with every time `factor` times as long."""
    facts = FACTS[name]
    values = qgym.make_system(name, **facts.parameters).values()
    values |= {key: scaled(values[key], factor) for key in facts.times.split()}
    values |= {key: scaled(values[key], 1 / factor) for key in facts.rates.split()}
    return qgym.make_system(name, **values)


@cache
def optimum_of(name, factor=1):
    if FACTS[name].own_tests:
        pytest.skip("left to the system's own tests")
    return solve_or_skip(name, system_of(name, factor))


def controllers(system):
    shown = [b.build(system, {}) for b in baselines_of(system).values() if b.is_shown(system)]
    return {policy.name: policy for policy in shown if not policy.bound}


def started(system, count):
    copies = Batch(system, count, metered=True)
    for row in range(count):
        copies.seed(row, 0, row)
    copies.restart()
    return copies


def drive(copies, choose, steps):
    """The totals of each copy over the next steps, all of which stay inside the space."""
    seen = np.empty((steps, *copies.obs.shape))
    copies.totals[:] = 0
    for step in range(steps):
        copies.advance(choose(copies))
        seen[step] = copies.obs
    low, high = copies.system.bounds
    assert ((low <= seen) & (seen <= high)).all()
    assert not np.isin(copies.outcome[:, STATUS], [WAITING, ENDED]).any()
    return copies.totals.copy()


def following(policy):
    return lambda copies: policy.decide(copies.obs, copies.masks)


def at_random():
    choices = np.random.default_rng(0)
    return lambda copies: (choices.random(copies.masks.shape) * copies.masks).argmax(axis=1)


def always(action):
    return lambda copies: np.full(len(copies.obs), action % copies.masks.shape[1])


def measured(system, totals):
    return {"cost": totals[COST] / totals[SPAN], **system.metrics(totals)}


def imbalances(name, metrics):
    pairs = [FACTS[name].flow(metrics), *FACTS[name].laws(metrics)]
    return {str(i): left / right for i, (left, right) in enumerate(pairs)}


def assert_balanced(totals, ratios):
    for ratio in jackknife(totals, ratios)[0].values():
        assert_covers(ratio.value, ratio.half_width, 1)
        assert ratio.half_width < 0.03


def test_every_system_has_its_facts():
    assert all_facts().keys() == set(REGISTERED)
    assert FACTS.keys() == set(CONTROLLED)
    assert all(facts.flow or facts.own_tests for facts in all_facts().values())
    assert BUFFERS.keys() == {name for name in CONTROLLED if isinstance(system_of(name), Growing)}


@every_env
def test_jobs_and_work_are_conserved_and_littles_law_holds(name):
    system = system_of(name)
    policy = qgym.make_policy(system.fallback, system)
    totals = simulate(policy, Run(jobs=400_000)).totals.sum(axis=1)
    assert_balanced(totals, lambda sums: imbalances(name, system.metrics(sums)))


@every_env
@pytest.mark.parametrize("policy", ["random", "first", "last"])
def test_any_actions_keep_every_job_and_stay_inside_the_space(name, policy):
    """Always the same action lets most queues run away."""
    system, facts = system_of(name), FACTS[name]
    choose = {"random": at_random(), "first": always(0), "last": always(-1)}[policy]
    copies = started(system, 32)
    drive(copies, choose, 500)
    before = system.congestion(copies.obs)
    totals = drive(copies, choose, 3000)
    gained = (system.congestion(copies.obs) - before) * facts.queued

    def accounted_for(sums):
        coming, leaving = facts.flow(system.metrics(sums[:-1]))
        return {"jobs": (leaving + sums[-1] / sums[TIME]) / coming}

    assert_balanced(np.column_stack([totals, gained]), accounted_for)


@pytest.mark.parametrize("name", BUFFERS)
def test_a_runaway_queue_grows_its_buffer_up_to_a_limit(name, monkeypatch):
    limit, changes, queue, growth = BUFFERS[name]
    system = system_of(name).replace(**changes)
    copies, column = started(system, 16), [v.name for v in system.observed].index(queue)
    drive(copies, always(-1), 500)
    before = copies.obs[:, column].copy()
    times = drive(copies, always(-1), 10_000)[:, TIME]
    totals = np.column_stack([copies.obs[:, column] - before, growth * times])
    assert_balanced(totals, lambda sums: {"jobs": sums[0] / sums[1]})
    monkeypatch.setattr(f"qgym.systems.{limit}", 100)
    with pytest.raises(RunawayError):
        drive(started(system, 1), always(-1), 5000)


@every_env
def test_the_optimum_keeps_every_job(name):
    optimum = optimum_of(name)
    if not (isinstance(system_of(name), qgym.MarkovSystem) and optimum.kind == "exact"):
        pytest.skip("its metrics do not come from a chain with a cut")
    ratios = imbalances(name, optimum.metrics)
    tolerance = 10 * solver_defaults(system_of(name)).get("tolerance", 1e-7)
    assert ratios == pytest.approx(dict.fromkeys(ratios, 1), rel=tolerance)


@every_env
def test_no_baseline_beats_the_optimum(name):
    system, optimum = system_of(name), optimum_of(name)
    for policy in controllers(system).values():
        copies = started(system, 32)
        drive(copies, following(policy), 200)
        totals = drive(copies, following(policy), 600)
        cost = jackknife(totals, lambda sums: {"cost": sums[COST] / sums[SPAN]})[0]["cost"]
        assert cost.value + HALF_WIDTHS * cost.half_width >= optimum.lower, policy.name


@cache
def short_runs(name, factor):
    system = system_of(name, factor)
    return {
        label: measured(system, drive(started(system, 8), following(policy), 150).sum(axis=0))
        for label, policy in controllers(system).items()
    }


def in_first_unit(name, values, factor):
    def power(key):
        if key == "cost":
            return FACTS[name].cost
        return bool(re.search(TIME_METRICS, key)) - bool(re.search(RATE_METRICS, key))

    return {key: value / factor ** power(key) for key, value in values.items()}


@every_unit
def test_every_baseline_takes_the_same_path_in_any_unit_of_time(name, factor):
    expected, found = short_runs(name, 1), short_runs(name, factor)
    assert found.keys() == expected.keys()
    for label, values in found.items():
        assert math.isfinite(values["cost"])
        assert in_first_unit(name, values, factor) == pytest.approx(expected[label], 1e-8), label


@every_unit
def test_the_optimum_is_the_same_in_any_unit_of_time(name, factor):
    expected, found, unit = optimum_of(name), optimum_of(name, factor), factor ** FACTS[name].cost
    slack = 1e-12 * abs(expected.cost)
    assert found.lower / unit - slack <= expected.upper
    assert found.upper / unit + slack >= expected.lower
    assert found.cost / unit == pytest.approx(expected.cost, rel=1e-4)
