"""`np.random` and `random` inside a declared system."""

import random

import numba
import numpy as np
import pytest
from support import assert_covers

import qgym
from qgym.base.compiler import numba_random_state
from qgym.envs.env import QueueEnv
from qgym.envs.vector import QueueVectorEnv


class BatchArrivals(qgym.MarkovSystem):
    """M[X]/M/1 with geometric batches of mean 2, and a random charge of mean 1 for each event."""

    arrival_rate: float = 0.25
    variables = (qgym.Variable("jobs"),)
    events = ("arrival", "departure")
    actions = ("first", "second")
    measures = ("charge",)

    def rates(s, p, out):
        out[0], out[1] = p.arrival_rate, s[0] > 0

    def fire(s, event, p, tally):
        s[0] += np.random.geometric(0.5) if event == 0 else -1
        return True

    def act(s, action, p, tally):
        tally[1] += random.gauss(1.0, 1.0)
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * s[0]


@numba.njit
def select_random_action(obs):
    return np.random.randint(2)


def make_env():
    return QueueEnv(BatchArrivals, reference_cost=0)


def sample_episode(seed, between_steps=lambda: None):
    env = make_env()
    lengths = [env.reset(seed=seed)[0][0]]
    for _ in range(40):
        between_steps()
        lengths.append(env.step(0)[0][0])
    return lengths


def test_episode_depends_only_on_seed():
    other_env = make_env()
    other_env.reset(seed=9)
    assert sample_episode(3) == sample_episode(3, lambda: other_env.step(0)) != sample_episode(4)


def test_vector_envs_match_single_envs():
    from qgym.agents import QueueVecEnv

    expected = np.transpose([sample_episode(5), sample_episode(6)]).tolist()
    native, sb3 = (cls(BatchArrivals, 2, reference_cost=0) for cls in (QueueVectorEnv, QueueVecEnv))
    sb3.seed(5)
    actions = np.zeros(2, int)
    for first, env in ((native.reset(seed=5)[0], native), (sb3.reset(), sb3)):
        observations = [first, *(env.step(actions)[0] for _ in range(40))]
        assert np.array(observations)[..., 0].tolist() == expected


def test_policies_share_random_numbers_on_any_thread_count():
    run = {"jobs": 16_000, "method": "simulate"}
    compiled = qgym.evaluate(BatchArrivals(), select_random_action, threads=1, **run)
    threaded = qgym.evaluate(BatchArrivals(), select_random_action, threads=3, **run)
    python = qgym.evaluate(BatchArrivals(), lambda obs: len(str(obs)) % 2, **run)
    assert compiled.replicates == threaded.replicates == pytest.approx(python.replicates)
    # The mean number is load * (E X + E X^2) / (2 E X (1 - load)), with E X^2 = 6.
    assert_covers(compiled.cost, compiled.half_width, 2.0)
    assert_covers(compiled.metrics["charge"], compiled.metric_half_widths["charge"], 0.75)


def test_caller_generators_are_unchanged():
    def get_states():
        return repr(np.random.get_state()[1:]), random.getstate(), numba_random_state()

    before = get_states()
    env = QueueEnv(BatchArrivals, arrival_rate=0.2, reference_cost=0)
    env.reset(seed=0)
    env.step(0)
    with pytest.raises(qgym.TooLargeError, match="draws random numbers"):
        qgym.solve(env.system)
    assert get_states() == before


def test_tabular_training_follows_seed(tmp_path):
    def train_values(name):
        options = {"steps": 2000, "validations": 1, "jobs": 16_000, "gap": False}
        qgym.train(BatchArrivals(), "tabular", out=tmp_path / name, **options)
        with np.load(tmp_path / name / "checkpoint.npz") as arrays:
            return [arrays[key].tolist() for key in arrays if key.endswith("values")]

    first = train_values("first")
    assert first and first == train_values("second")
