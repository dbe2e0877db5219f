"""Environment steps against CartPole's, their share of PPO's time, and start-up."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

import gymnasium
import numpy as np
from timing import Row, faster, fastest

import qgym  # noqa: F401

IDS = {"routing": "qgym/Routing-v0", "dispatch": "qgym/Dispatch-v0"}


def stepping(env_id: str, steps: int) -> Callable[[], None]:
    env, actions = gymnasium.make(env_id), np.random.default_rng(0).integers(2, size=steps).tolist()
    env.reset(seed=0)

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work


def vector_stepping(env_id: str, steps: int) -> Callable[[], None]:
    envs = gymnasium.make_vec(env_id, 1024, "vector_entry_point")
    actions = np.random.default_rng(0).integers(2, size=(steps, 1024))
    envs.reset(seed=0)

    def work() -> None:
        for row in actions:
            envs.step(row)

    return work


def against_cartpole(scale: float) -> Iterator[Row]:
    for work, make, steps, width in [
        ("`step` through `gymnasium.make`", stepping, int(5e4 * scale), 1),
        ("vector `step`, 1,024 environments", vector_stepping, int(3000 * scale), 1024),
    ]:
        runs = [make(env_id, steps) for env_id in ("CartPole-v1", *IDS.values())]
        theirs, *ours = (steps * width / seconds for seconds, _ in fastest(*runs, repeats=5))
        for name, speed in zip(IDS, ours, strict=True):
            yield faster(f"{work}, `{name}`", speed, "CartPole-v1", theirs, 2, "steps/s")


def share_of_ppo(scale: float) -> Iterator[Row]:
    import torch
    from stable_baselines3 import PPO

    from qgym.agents.vec_env import QueueVecEnv

    class Timed(QueueVecEnv):
        seconds = 0.0

        def step_wait(self):
            began = time.perf_counter()
            result = super().step_wait()
            self.seconds += time.perf_counter() - began
            return result

    torch.set_num_threads(1)
    for name in IDS:
        # Large batches leave SB3 little work for each step, which is the harder case.
        envs = Timed(name, 64)
        model = PPO("MlpPolicy", envs, n_steps=128, batch_size=2048, seed=0).learn(1)
        envs.seconds = 0.0
        ((seconds, _),) = fastest(lambda model=model: model.learn(int(1e5 * scale)), repeats=1)
        share, work = envs.seconds / seconds, f"PPO on 64 copies of `{name}`, batches of 2,048"
        ours, peer = f"{envs.seconds:.2f} s", f"SB3: {seconds - envs.seconds:.2f} s"
        yield Row(work, ours, peer, f"{share:.1%}", "under 10%", share < 0.1)


def start_up(scale: float) -> Iterator[Row]:
    for words, limit in [
        ("list", 1),
        ("--help", 1),
        ("compare env=routing env.load=0.5", 3),
        ("compare env=dispatch policies=[lwl,rr]", 3),
    ]:

        def answer(words: str = words) -> None:
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, "-m", "qgym", *words.split()]
                subprocess.run(command, cwd=folder, check=True, capture_output=True)

        ((seconds, _),) = fastest(answer, repeats=4)
        yield Row(
            f"`qgym {words}`", f"{seconds:.2f} s", "", "", f"under {limit} s", seconds < limit
        )
