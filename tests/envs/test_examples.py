"""The files in examples/ run, with a tiny budget."""

import math
import runpy
from pathlib import Path

import gymnasium
import pytest

import qgym

EXAMPLES = Path(__file__).parents[2] / "examples"
# Its buffer is finite, so even a poor policy is scored quickly.
TASK = "qgym/SensorBusyRadio-v0"


@pytest.mark.parametrize("name", ["cleanrl_ppo", "torchrl_ppo"])
def test_an_example_trains_and_is_scored(name):
    if name == "torchrl_ppo":
        pytest.importorskip("torchrl")
    main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
    # Enough steps for every copy to end an episode.
    optimum, learnt = main(["--env-id", TASK, "--steps", "32768"])
    assert learnt.exact
    assert optimum.cost * (1 - 1e-6) <= learnt.cost < math.inf


def test_torchrl_makes_an_id():
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymEnv("qgym/Routing-v0", load=0.5, scale_observations=True, frame_skip=2)
    assert env.rollout(3)["observation"].abs().max() <= 1


def test_torchrl_reads_the_last_observations_of_a_vector():
    envs = pytest.importorskip("torchrl.envs")
    keywords = {"autoreset_mode": "SameStep", "max_episode_steps": 5, "service_rates": [1]}
    vector = gymnasium.make_vec("qgym/Routing-v0", 50, load=0.99, **keywords)
    env = envs.GymWrapper(vector, categorical_action_encoding=True)
    env.set_seed(0)
    steps = env.rollout(6, break_when_any_done=False)
    assert steps["next", "truncated"][:, 4].all()
    assert steps["next", "observation"][:, 4].mean() > 0.5
    assert not steps["observation"][:, 5].any()


@pytest.mark.parametrize("name", ["maskable_ppo", "ppo", "a2c", "dqn"])
def test_a_recipe_keeps_to_its_budget_and_is_scored(name):
    recipe = runpy.run_path(str(EXAMPLES / "sb3_recipes.py"))[name]
    model = recipe(gymnasium.make(TASK), 0, 17_000)
    assert 16_000 < model.num_timesteps <= 17_000
    assert model._n_updates > 0
    row = qgym.evaluate(TASK, model)
    assert (row.exact, row.notes) == (True, [])
