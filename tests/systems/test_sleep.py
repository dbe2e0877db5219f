"""What the five Markov sleep systems share."""

import itertools

import gymnasium
import numpy as np
import pytest
from support import assert_theory_matches_simulation

import qgym
from qgym.engine.baselines import baselines_of
from qgym.engine.policy import action_masks_at
from qgym.systems import env_id

NAMES = ["sleep_timer", "clustered_sleep", "registration_sleep", "sensor_node", "channel_vacation"]
pytestmark = pytest.mark.parametrize("name", NAMES)


def test_theory_matches_simulation(name):
    assert_theory_matches_simulation(name, jobs=400_000)


def test_jobs_are_conserved_and_the_cost_is_the_weighted_metrics(name):
    system = qgym.make_system(name, delay_weight=1.5, energy_weight=0.7, switch_weight=2.0)
    rows = qgym.compare(system)
    for row in rows:
        m = row.metrics
        lost = m.get("loss_rate", 0.0)
        assert m["throughput"] + lost == pytest.approx(system.job_rate, rel=1e-5)
        assert m["mean_jobs"] == pytest.approx(m["throughput"] * m["mean_sojourn"], rel=1e-5)
        cost = 1.5 * m["mean_jobs"] + 0.7 * m["mean_power"] + 2.0 * m["wakeup_rate"]
        assert row.cost == pytest.approx(cost + getattr(system, "loss_weight", 0) * lost, rel=1e-6)
        assert row.exact
        assert row.gap >= -1e-6


def test_the_default_optimum_beats_both_extremes(name):
    optimum, *extremes = qgym.compare(name, ["optimal", "always_on", "sleep_at_once"])
    assert min(row.gap for row in extremes) > 0.01
    assert optimum.metrics["wakeup_rate"] > 0
    assert optimum.metrics.get("loss_probability", 0) < 0.1


def test_the_time_unit_does_not_matter(name):
    system = qgym.make_system(name)
    per_time = ("_rate", "_power", "delay_weight")
    faster = {key: 1000 * x for key, x in system.values().items() if key.endswith(per_time)}
    assert qgym.solve(system.replace(**faster)).cost == pytest.approx(
        1000 * qgym.solve(system).cost, rel=1e-6
    )


def test_sleeping_for_ever_at_the_cut_does_not_pay(name):
    # At this weight it would be cheap to let a queue of a few dozen jobs stand for ever.
    system = qgym.make_system(name, delay_weight=0.3)
    optimum = qgym.solve(system)
    served = optimum.metrics["throughput"] + optimum.metrics.get("loss_rate", 0.0)
    assert served == pytest.approx(system.job_rate, rel=1e-6)
    if cut := optimum.details["cut"].get("jobs"):
        assert qgym.solve(system, cut=2 * cut).cost == pytest.approx(optimum.cost, rel=1e-6)
    else:
        assert optimum.metrics["loss_probability"] < 1e-6


def test_baselines_choose_allowed_actions_at_every_observation(name):
    system = qgym.make_system(name)
    ranges = [range(int(min(v.high, 60)) + 1) for v in system.observed]
    obs = np.array(list(itertools.product(*ranges)))
    masks = action_masks_at(system, obs)
    for baseline in baselines_of(system):
        actions, _ = qgym.make_policy(baseline, system).predict(obs)
        assert masks[np.arange(len(obs)), actions].all()


def test_a_policy_that_never_wakes_still_meets_decisions(name):
    env = gymnasium.make(env_id(name))
    env.reset(seed=0)
    assert not any(env.step(0)[3] for _ in range(500))
