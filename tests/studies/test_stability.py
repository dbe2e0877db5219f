"""Counters, metastability, and the cost of the verdict on a Python policy."""

import numba
import numpy as np
import pytest
from support import assert_covers

import qgym

STORM = {
    "name": "autoscale",
    "arrival_rate": 7,
    "patience": 10,
    "abandonment": "orphan",
    "retries": 3,
}


class CountedQueue(qgym.MarkovSystem):
    """M/M/1 with an arrival counter. From `collapse` jobs on, service is ten times as slow."""

    arrival_rate: float = 0.5
    count_cost: float = 0.0
    collapse: int = 10**9
    variables = (qgym.Variable("jobs"), qgym.Variable("arrival_count"))
    events = ("arrival", "departure")
    actions = ("serve",)

    def rates(s, p, out):
        out[0], out[1] = p.arrival_rate, (s[0] > 0) * (1.0 if s[0] < p.collapse else 0.1)

    def fire(s, event, p, tally):
        s[0] += 1 - 2 * event
        s[1] += 1 - event
        return True

    def act(s, action, p, tally):
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * (s[0] + p.count_cost * s[1])


@numba.njit
def serve(obs):
    return 0


def evaluate_metastable(env, policy, **run):
    with pytest.warns(qgym.ShortRunWarning, match="metastable"):
        row = qgym.evaluate(env, policy, **run)
    assert (row.metastable, row.converged, row.exact, row.half_width) == (True, False, False, None)
    return row


def test_counter_that_affects_nothing_is_no_queue():
    row = qgym.evaluate(CountedQueue(), serve)
    assert row.stable and row.notes == []
    assert_covers(row.cost, row.half_width, 1.0)
    assert not qgym.evaluate(CountedQueue(count_cost=1e-3), serve, method="simulate").stable


def test_collapse_of_a_declared_system_is_metastable():
    # A run would need about 2 ** 60 jobs to reach the collapse.
    assert evaluate_metastable(CountedQueue(collapse=60), serve).cost == pytest.approx(1, rel=0.02)


def test_retry_storm_is_metastable_unless_the_pool_can_serve_every_attempt():
    assert evaluate_metastable(STORM, {"name": "fixed", "replicas": 10}).cost < 11
    # In a storm each of the 7 requests a second makes 4 attempts.
    assert qgym.evaluate(STORM, {"name": "fixed", "replicas": 29}).converged


def test_plan_and_tuning_avoid_a_metastable_pool():
    vary = {"policy.replicas": [10, 20, 30, 40]}
    found = qgym.plan(STORM, "fixed", vary=vary, target={"mean_wait": 1}, jobs=200_000)
    assert found.plan == {"policy.replicas": 30}
    tuned = qgym.evaluate(STORM, {"name": "fixed", "replicas": "best"}, jobs=50_000)
    assert tuned.converged and tuned.options["replicas"] >= 28


@pytest.mark.parametrize("method", ["auto", "simulate"])
def test_divergence_beyond_the_truncation_is_metastable(method):
    def diverge(obs):
        # From 25 jobs on, the slow server gets twice the work that it can do.
        return int(obs[1] >= 25 or obs[1] < obs[0])

    def join_shortest(obs):
        return int(obs[1] < obs[0])

    env, run = {"name": "routing", "load": 0.5}, {"method": method, "jobs": 100_000}
    evaluate_metastable(env, diverge, **run)
    assert qgym.evaluate(env, join_shortest, **run).converged


def test_unreachable_divergence_is_not_reported():
    def overflow(obs):
        # The slow server never gets more than 5 jobs, so the second clause cannot apply.
        return int(obs[1] < min(obs[0], 5) or obs[1] >= 25)

    row = qgym.evaluate({"name": "routing", "load": 0.5}, overflow)
    assert row.exact and not row.metastable


def test_unstable_python_policy_gets_its_verdict_from_few_calls():
    batch_sizes = []

    def overload(obs):
        batch_sizes.append(len(obs))
        return np.zeros(len(obs), int)

    policy = {"name": overload, "batched": True, "stateful": False}
    assert not qgym.evaluate("dispatch", policy).stable
    # A default run alone would take 1,200,000 decisions.
    assert 0 < sum(batch_sizes) < 500_000
