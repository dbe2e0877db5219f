"""However an agent comes by its environments, their steps count against one budget."""

import copy
import math
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium
import numpy as np
import pytest

import qgym
from qgym.base.budget import budget_of

TASK = "routing_fast_slow"


def bench(agent, steps=100, **more):
    return qgym.bench(agent, "smoke-v1", tasks=[TASK], seeds=1, steps=steps, **more)


def step(env, count):
    env.reset()
    for _ in range(count):
        env.step(np.zeros(env.num_envs, int) if hasattr(env, "num_envs") else 0)


def in_sb3(env):
    from qgym.agents import QueueVecEnv

    return QueueVecEnv(env.spec.id, 5)


WAYS = {
    "given": lambda env: env,
    "unwrapped": lambda env: env.unwrapped,
    "copy": copy.copy,
    "deep copy": copy.deepcopy,
    "pickle": lambda env: pickle.loads(pickle.dumps(env)),
    "by id": lambda env: gymnasium.make(env.spec.id),
    "by the system's id": lambda env: gymnasium.make("qgym/Routing-v0"),
    "vector": lambda env: gymnasium.make_vec(env.spec.id, 5),
    "sync": lambda env: gymnasium.make_vec(env.spec.id, 5, "sync"),
    "sb3": in_sb3,
}


@pytest.mark.parametrize("way", WAYS)
def test_steps_count_and_the_one_too_many_is_refused(way):
    def agent(env, seed, steps, more):
        step(env, 50)
        other = WAYS[way](env)
        step(other, 50 // getattr(other, "num_envs", 1) + more)
        return "sed"

    (fair,), (greedy,) = (bench({"name": agent, "more": more}).runs for more in (0, 1))
    assert (fair["status"], fair["steps"]) == ("scored", 100)
    assert (greedy["status"], greedy["steps"], greedy["gap"]) == ("over budget", 100, None)


def test_an_agent_may_catch_the_refusal_and_threads_share_the_budget():
    taken = []

    def until_refused(env):
        try:
            while True:
                env.step(0)
                taken.append(1)
        except qgym.BudgetError:
            return

    def agent(env, seed, steps):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(until_refused, [copy.deepcopy(env) for _ in range(4)]))
        return "sed"

    result = bench(agent, 5000)
    assert (len(taken), result.steps, result.runs[0]["status"]) == (5000, 5000, "scored")


@pytest.mark.filterwarnings("ignore:.*(fork|Worker|pipe|shutting|last exception|Calling `close)")
def test_forked_workers_count_and_are_refused():
    def agent(env, seed, steps, count):
        makers = [partial(gymnasium.make, env.spec.id)] * 2
        envs = gymnasium.vector.AsyncVectorEnv(makers, context="fork")
        try:
            step(envs, count)
        finally:
            envs.close(terminate=True)
        return "sed"

    assert bench({"name": agent, "count": 50}).steps == 100
    assert bench({"name": agent, "count": 51}).runs[0]["status"] == "over budget"


def test_a_fresh_interpreter_counts_in_every_run_that_it_lives_through():
    program = "import gymnasium, qgym; e = gymnasium.make('qgym/Routing-v0'); e.reset(); e.step(0)"
    pools = []

    def agent(env, seed, steps):
        if not pools:
            pools.append(multiprocessing.get_context("forkserver").Pool(1))
            subprocess.run([sys.executable, "-c", program], check=True)
        pools[0].apply(exec, (program,))
        return "sed"

    try:
        runs = qgym.bench(agent, "smoke-v1", tasks=[TASK], seeds=2).runs
    finally:
        pools[0].terminate()
    assert [run["steps"] for run in runs] == [2, 1]


def test_a_compiled_simulation_counts_its_decisions_and_gives_the_same_cost():
    light = {"name": "routing", "load": 0.3}
    simulate = partial(qgym.evaluate, light, "jsq", method="simulate", jobs=100_000)
    with budget_of(10**6) as budget:
        cost = simulate().cost
    # A decision for each job, and a fifth more in the warm-up. That count is nearly Poisson.
    assert budget.used == pytest.approx(120_000, abs=4 * math.sqrt(120_000))
    assert cost == simulate().cost
    assert bench(lambda env, seed, steps: simulate()).runs[0]["status"] == "over budget"


@pytest.mark.parametrize(
    ("algorithm", "rollout", "updates"), [("A2C", 30, 3), ("A2C", 25, 4), ("DQN", None, None)]
)
def test_sb3_stops_at_the_budget_and_learns_from_every_whole_rollout(algorithm, rollout, updates):
    import stable_baselines3
    from stable_baselines3.common.callbacks import BaseCallback

    models, before = [], BaseCallback.on_step

    def agent(env, seed, steps):
        settings = {"n_steps": rollout} if rollout else {"train_freq": 7, "buffer_size": 1000}
        models.append(getattr(stable_baselines3, algorithm)("MlpPolicy", in_sb3(env), **settings))
        models[0].learn(steps)
        return "sed"

    (run,) = bench(agent, 500).runs
    assert (run["status"], run["steps"], models[0].num_timesteps) == ("scored", 500, 500)
    assert updates in (None, models[0]._n_updates)
    assert BaseCallback.on_step is before


@pytest.mark.parametrize(
    "agent",
    [
        {"name": "afterstate"},
        {"name": "afterstate", "keep": "best"},
        {"name": "ppo", "shaping": "none", "warm_start": False},
        {"name": "ppo"},
        {"name": "tabular"},
        {"name": "search"},
    ],
    ids=str,
)
def test_a_built_in_agent_uses_most_of_its_budget_and_no_more(agent):
    steps = 90_000 if "keep" in agent else 11_500 if agent["name"] == "ppo" else 30_000
    result = bench(agent, steps)
    assert 0.85 * steps < result.steps <= steps
    assert result.runs[0]["status"] == "scored"
    assert result.help == "model"
    with_critic = agent["name"] == "afterstate" or agent == {"name": "ppo"}
    assert ("qgym's critic" in result.helped_by) == ("qgym's critic" in repr(result)) == with_critic


def test_settings_that_cannot_fit_and_a_false_declaration_are_refused():
    with pytest.raises(ValueError, match=r"needs about [\d,]+ steps .* the budget is 40,000"):
        bench({"name": "afterstate", "envs": 64}, 40_000)
    with pytest.raises(ValueError, match="is 'model', not 'samples'"):
        bench("afterstate", 40_000, help="samples")


@pytest.mark.parametrize(
    ("use", "level"),
    [
        (lambda env: None, "samples"),
        (lambda env: "sed", "heuristic"),
        (lambda env: "optimal", "model"),
        (lambda env: qgym.solve(env).controller, "model"),
        (lambda env: env.reset(options={"state": [3, 0]}) and None, "model"),
    ],
)
def test_help_that_can_be_seen_overrides_the_declaration(use, level):
    result = bench(lambda env, seed, steps: use(env) or (lambda obs: obs.argmin()), help="samples")
    assert result.help == level
    assert ("though it declared 'samples'" in repr(result)) == (level != "samples")
