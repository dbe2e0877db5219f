"""On `dispatch`: the grid optimum of four servers, and policies that live in Python."""

import os
import time
from collections.abc import Iterator

from simulation import simulation
from timing import Row, agree, faster, fastest, in_fresh_process, rate

import qgym

FOUR = {"name": "dispatch", "servers": 4, "load": 0.9}


def solve_on(cores: int, step: float | None, jobs: int) -> list[float]:
    """The seconds that `solve` takes, its states, the grid's cost, and its policy's."""
    os.environ["OMP_NUM_THREADS"] = str(cores)
    qgym.solve({**FOUR, "load": 0.3}, step=1)
    began = time.perf_counter()
    row = qgym.solve(FOUR, step=step)
    seconds = time.perf_counter() - began
    longer = qgym.evaluate(FOUR, row.controller, jobs=jobs) if jobs else row
    details = row.details
    return [seconds, details["states"], details["grid_upper"], longer.cost, longer.half_width]


def four_servers(scale: float) -> Iterator[Row]:
    step = None if scale >= 1 else 1.0
    (both, states, grid, cost, width), memory = in_fresh_process(solve_on, 2, step, 8e6 * scale)
    (alone, _, same, _, _), _ = in_fresh_process(solve_on, 1, step, 0)
    agree("the grid on two cores and on one", grid, same, 0)
    # The grid problem lies above the true one, by about 8% of it times the square of the step.
    agree("the grid and its policy", grid, cost, width + 0.09 * (step or 0.5) ** 2 * cost)
    work = f"grid optimum of four FIFO servers, load 0.9, two cores ({states:,} states)"
    ours = f"{both:.0f} s, {memory:.2f} GB"
    result = f"grid {grid:.3f}, simulated {cost:.3f} ± {width:.3f}"
    yield Row(work, ours, f"one core: {alone:.0f} s", result, "300 s", both <= 300)


def python_policies(scale: float) -> Iterator[Row]:
    def plain(obs):
        return int(obs[1] < obs[0])

    @qgym.declare(batched=True)
    def batched(obs):
        return obs[:, :2].argmin(axis=1)

    few, jobs = int(1e6 * scale), int(8e6 * scale)
    for rows in (16, 64):
        runs = [(batched, jobs), (plain, few)]
        (ours, result), (seconds, _) = fastest(
            *(simulation("dispatch", *run, replications=rows) for run in runs)
        )
        compiled = simulation("dispatch", "lwl", jobs, replications=rows)()
        agree("a batched policy and the compiled one", result.cost, compiled.cost, 1e-9)
        agree("a batched policy and M/M/2", result.cost, 1 / (1 - 0.8**2), 2 * result.half_width)
        work, speed = f"a batched NumPy policy on `dispatch`, {rows} replications", jobs / ours
        row = faster(work, speed, "a plain function", few / seconds, 1, "decisions/s")
        yield row._replace(target=rate(3e6), met=speed >= 3e6)
    yield from _networks(int(2e5 * scale))


def _networks(jobs: int) -> Iterator[Row]:
    import torch
    from stable_baselines3 import PPO

    from qgym.agents import QueueVecEnv

    # An untrained network may send every job to one server, which this load allows.
    env = {"name": "dispatch", "load": 0.3}
    model = PPO("MlpPolicy", QueueVecEnv("dispatch", 1, load=0.3), seed=0)
    torch.set_num_threads(1)

    @qgym.declare(batched=True, stateful=False)
    def predict(obs):
        return model.predict(obs, deterministic=True)[0]

    (ours, result), (seconds, theirs) = fastest(
        simulation(env, model, jobs), simulation(env, predict, jobs), repeats=2
    )
    agree("the model and its predict", result.cost, theirs.cost, result.half_width / 10)
    work = "a Stable-Baselines3 model on `dispatch`, 16 replications"
    yield faster(work, jobs / ours, "through its `predict`", jobs / seconds, 1, "decisions/s")
