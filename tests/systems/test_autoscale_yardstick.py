"""The Markov optimum and the bound with hindsight."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from support import assert_covers, short_run
from systems.test_autoscale import replay

import qgym
from qgym.engine.baselines import baselines_of

MARKOV = {"name": "autoscale", "arrival_rate": 1.5, "startup": {"mean": 2}, "max_replicas": 4}
MARKOV |= {"delay_cost": 0.5, "loss_cost": 3}


@pytest.mark.parametrize("patience", [None, 0, {"mean": 4}])
def test_the_simulator_confirms_the_optimum_of_a_controller_that_acts_at_every_event(patience):
    env = {**MARKOV, "patience": patience, "interval": 0}
    best = qgym.solve(env)
    simulated = qgym.evaluate(env, best.controller)
    assert (best.kind, best.exact) == ("exact", True)
    assert_covers(simulated.cost, simulated.half_width, best.cost)
    timed = qgym.solve({**env, "interval": 1})
    assert (timed.kind, timed.cost) == ("bound", best.cost)


def test_a_limit_on_the_wait_gives_the_least_replicas_that_meet_it():
    env = {**MARKOV, "delay_cost": 0}
    found = qgym.solve(env, constraints={"mean_wait": 0.5})
    assert (found.kind, found.metrics["mean_wait"]) == ("bound", pytest.approx(0.5))
    # Three replicas meet the limit, and none can be busy less than the load.
    assert 1.5 < found.cost == pytest.approx(found.metrics["mean_replicas"]) and found.cost < 3
    with pytest.raises(qgym.TooLargeError, match="Markov case"):
        qgym.solve({**env, "slots": 2}, constraints={"mean_wait": 0.5})


def test_starting_all_or_none_is_as_good_as_any_number():
    """A linear programme over every number of ready and starting replicas."""
    states = [(n, on) for n in range(26) for on in range(5)]
    columns, costs = [], []
    for (jobs, had), on, starting in itertools.product(states, range(5), range(5)):
        busy = min(jobs, on)
        if min(jobs, had) <= on <= had and on + starting <= 4:
            waiting = jobs - busy
            moves = [(jobs + 1, on, 1.5 * (jobs < 25)), (jobs - 1, on, waiting / 1.0)]
            # A replica that finishes may be stopped before it takes the next job.
            moves += [(jobs, on + 1, starting / 2)]
            for stop in range(1 + (busy > 0)):
                column = np.zeros(len(states) + 1)
                for n, k, rate in [*moves, (jobs - 1, on - stop, busy)]:
                    if rate:
                        column[states.index((n, k))] += rate
                        column[states.index((jobs, had))] -= rate
                column[-1] = 1
                columns.append(column)
                costs.append(on + starting + 0.5 * waiting + 3 * waiting / 1.0)
    found = linprog(costs, A_eq=np.array(columns).T, b_eq=np.eye(len(states) + 1)[-1])
    assert qgym.solve({**MARKOV, "patience": {"mean": 1}}).cost == pytest.approx(found.fun, 1e-6)


def test_other_models_get_the_price_of_their_work():
    env = {"name": "autoscale", "arrival_rate": 6, "slots": 2, "sizes": {"mean": 2}}
    assert (qgym.solve(env).cost, qgym.solve(env).kind) == (pytest.approx(6), "bound")
    # E[min(X / 2, 1)] for an exponential X of mean 2.
    cheap = qgym.solve({**env, "patience": 5, "loss_cost": 1})
    assert cheap.cost == pytest.approx(6 * (1 - np.exp(-1)))


@pytest.mark.parametrize("seed", range(24))
def test_no_controller_beats_the_bound_on_a_small_trace(tmp_path, seed):
    draws = np.random.default_rng(seed)

    def pick(*values):
        return values[draws.integers(len(values))]

    jobs = draws.integers(2, 14)
    times = (draws.exponential(pick(0.3, 2, 8), jobs) ** 1.5).cumsum()
    parameters = {"startup": pick(0.5, 2, 6), "slots": pick(1, 1, 3), "max_replicas": 4}
    parameters |= {"delay_cost": pick(0, 0.1, 2, 50), "late_cost": pick(0, 5), "answer_time": 1}
    parameters |= {"balancer": pick("central", "round_robin"), "interval": pick(0.5, 2)}
    if seed % 3 == 0:
        parameters |= {"patience": pick(0, 3), "retries": pick(0, 2), "loss_cost": pick(0.5, 9)}
        parameters |= {"abandonment": pick("queue", "cancel", "orphan")}
    system = qgym.make_system(replay(tmp_path, times, draws.exponential(2, jobs), **parameters))
    policies = [*baselines_of(system), *({"name": "fixed", "replicas": n} for n in range(5))]
    policies += [{"name": "keep_alive", "timeout": t} for t in (0, 1, parameters["startup"])]
    for _ in range(25):
        plan = draws.integers(0, pick(2, 3, 5), 20).tolist()
        policies.append({"name": "schedule", "replicas": [*plan, 1], "period": pick(2, 8)})
    bound = qgym.solve(system)
    assert (bound.kind, bound.exact) == ("bound", True)
    assert bound.cost <= min(short_run(system, policy).cost for policy in policies) * (1 + 1e-12)


def test_the_bound_sees_the_start_ups_that_bursts_need(tmp_path):
    # With no waiting, each burst after the first needs three replicas started 4 seconds ahead.
    times = np.repeat(np.arange(5) * 100.0, 3)
    env = replay(tmp_path, times, np.full(15, 2.0), startup=4, delay_cost=100, interval=2)
    plan = {"name": "schedule", "replicas": [3, *[0] * 47, 3, 3], "period": 2}
    best = (15 * 2 + 12 * 4) / 400
    assert qgym.evaluate(env, plan).cost == pytest.approx(best)
    assert 0.95 * best <= qgym.solve(env).cost <= best * (1 + 1e-12)
