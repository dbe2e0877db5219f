"""The learner that has samples alone."""

import numpy as np
import pytest

import qgym
from qgym.agents.encoding import fit_encoding
from qgym.agents.learned import Learned
from qgym.agents.lspi.basis import random_basis
from qgym.agents.lspi.control_variates import control_variates
from qgym.agents.lspi.estimates import evaluate
from qgym.agents.lspi.experience import Experience, Steps
from qgym.api.policies import as_system
from qgym.engine.table import first_allowed

BRIEF = {"steps": 300_000, "round_steps": 20_000, "validations": 1, "validation_jobs": 2000}


def test_it_closes_most_of_the_gap_on_routing_with_no_heuristic(tmp_path):
    env = {"name": "routing", "load": 0.7}
    # SED is 7.1% above the optimum here.
    result = qgym.train(env, "lspi", out=tmp_path, **BRIEF)
    assert result.exact
    assert -1e-6 <= result.gap < 0.02
    assert result.details["started_from"] is None
    assert qgym.evaluate(env, tmp_path).cost == result.cost


def test_a_heuristic_decides_beyond_what_it_saw():
    env = {"name": "routing", "load": 0.7}
    result = qgym.train(env, "lspi", heuristic="jsq", **{**BRIEF, "steps": 40_000})
    far = np.array([[1001, 1000], [1000, 1001], [5000, 4000]])
    assert result.controller.predict(far)[0].tolist() == [1, 0, 1]
    assert result.details["started_from"] == "jsq"


def test_td_errors_are_the_advantages_of_a_queue_with_a_closed_form():
    # A walk up with probability 1/4, else down, has V(x) = x (x + 1) and g = 1/2. Action 1 takes
    # its step from one place higher, so its advantage is V(x + 1) - V(x) - 1 = 2 x + 1.
    x, action, up = (part.ravel() for part in np.meshgrid(range(40), [0, 1], [1, 0, 0, 0]))
    following = np.maximum(x + action + 2 * up - 1, 0)
    masks, seen = np.ones((len(x), 2), bool), Experience(1, 2)
    ones = np.ones(len(x))
    for _ in range(100):
        seen.add(Steps(1.0 * x[:, None], masks, action, x, ones, ones, following[:, None], masks))
    states = seen.obs[:, 0]
    features = (states[:, None] ** np.arange(3)).astype(np.float32)
    actions, no_controls = np.zeros(len(states), int), np.zeros((2 * len(states), 0))
    found = evaluate(seen, actions, features, no_controls, np.ones(len(states)), 1e7)
    inside = states < 30
    assert found.errors[inside, 0] == pytest.approx(0, abs=0.01)
    assert found.errors[inside, 1] == pytest.approx(2 * states[inside] + 1, rel=0.01)


def test_values_rise_with_the_queue_under_an_unstable_policy():
    # Up with probability 3/4, the plain solution is V(x) = -x^2 + ..., which falls.
    x, up = (part.ravel() for part in np.meshgrid(range(60), [1, 1, 1, 0]))
    masks, ones, seen = np.ones((len(x), 2), bool), np.ones(len(x)), Experience(1, 2)
    for action in (0, 1):
        following = np.maximum(x + action + 2 * up - 1, 0)[:, None]
        seen.add(Steps(1.0 * x[:, None], masks, 0 * x + action, x, ones, ones, following, masks))
    states = seen.obs[:, 0]
    features = (states[:, None] ** np.arange(3)).astype(np.float32)
    actions, no_controls = np.zeros(len(states), int), np.zeros((2 * len(states), 0))
    errors = evaluate(seen, actions, features, no_controls, np.ones(len(states)), 2000).errors
    assert (errors[:, 1] > errors[:, 0])[states < 60].all()


@pytest.mark.parametrize(("effect", "terms"), [(0.0, 2 * 2), (0.2, 0)])
def test_only_an_outcome_that_no_action_affects_is_a_control_variate(effect, terms):
    rng, count = np.random.default_rng(0), 50_000
    x, action = rng.integers(1000, size=(count, 1)).astype(float), rng.integers(2, size=count)
    times = rng.exponential(1 + effect * action)
    masks, seen = np.ones((count, 2), bool), Experience(1, 2)
    seen.add(Steps(x, masks, action, times, times, times, x, masks))
    inputs = np.hstack([seen.obs**0, seen.obs / 1000]).astype(np.float32)
    # The time and its square, by two inputs. The next observation follows from the present one.
    assert control_variates(seen, inputs).shape[1] == terms


def test_continuous_observations_share_cells_but_not_across_masks_or_zero():
    obs = np.array([[0.0], [1e-9], [5.0], [5.001], [5.0], [40.5]])
    masks = np.ones((6, 40), bool)
    masks[4, 35] = False
    seen = Experience(1, 40)
    seen.add(Steps(obs, masks, np.zeros(6, int), *np.ones((3, 6)), obs, masks))
    assert seen.obs[:, 0] == pytest.approx([0, 1e-9, 5.0005, 5, 40.5], rel=1e-9, abs=0)
    assert (seen.masks == masks[[0, 1, 2, 4, 5]]).all()


def test_the_compiled_policy_takes_the_least_score():
    system, rng = as_system("routing"), np.random.default_rng(0)
    obs = rng.integers(30, size=(500, 2)).astype(float)
    basis = random_basis(fit_encoding(system, obs, sort=False), obs, 16, rng)
    outputs = rng.standard_normal((basis.width, 2))
    outputs[0] -= np.median(basis.layer(obs) @ outputs, axis=0)
    arrays = {**basis.network(outputs), "limits": np.full(2, 99.0)}
    chosen = Learned(system, "network", arrays, first_allowed(system)).predict(obs)[0]
    assert (chosen == (basis.layer(obs) @ outputs).argmin(axis=1)).all()
    assert 0.1 < chosen.mean() < 0.9


def test_a_system_with_too_many_weights_is_sent_to_search():
    with pytest.raises(ValueError, match="too many for 'lspi'; use the agent 'search'"):
        qgym.train({"name": "dispatch", "servers": 60}, "lspi")


def test_an_observed_constant_gets_an_ordinary_scale():
    system = as_system({"name": "dispatch", "sizes": {"name": "deterministic", "mean": 0.5}})
    for size in (0.5, 0.1):
        obs = np.random.default_rng(0).random((999, len(system.observed)))
        obs[:, -1] = size
        assert fit_encoding(system, obs, sort=False).scales.max() < 100
