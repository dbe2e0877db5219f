"""The training loop: rounds, validation, the best policy so far, checkpoints and the curve."""

import json
import math
import sys
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Protocol

import numpy as np

from qgym.agents.checkpoints import FORMAT, describe_system, is_same_system, migrated
from qgym.agents.learned import Arrays, Learned
from qgym.agents.settings import Training
from qgym.agents.store import read_arrays, read_versioned, save_policy, write_arrays
from qgym.base.files import write_atomically
from qgym.base.limits import RunawayError
from qgym.base.memo import stamp_of
from qgym.base.numba_random import isolate_numba_generators
from qgym.base.progress import track
from qgym.base.settings import plain
from qgym.engine.policy import Rule
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.statistics import half_width, jackknife
from qgym.engine.system import COST, SPAN, System

# Fingerprints of code can be compared only within one version of Python.
_BYTECODE = sys.implementation.cache_tag

CHECKPOINT, CURVE, POLICY = "checkpoint.npz", "curve.csv", "policy"
# All runs validate on the same random numbers, which no final score uses.
_VALIDATION_SEED = 2**62 + 1
_SECONDS_PER_CHECKPOINT = 2.0
_MOST_SLACK = 0.003
_FIXED = (
    "round_steps",
    "heuristic",
    "warm_start",
    "exploration",
    "units",
    "shaping",
    "changes",
    "validation_jobs",
    "envs",
    "width",
    "box",
    "region",
    "policy",
    "history",
    "rollout",
)


class Learner(Protocol):
    """Built from (system, settings, heuristic, seed). A restored one goes on bit for bit."""

    def learn(self, number: int) -> None: ...
    def policy(self) -> Learned: ...
    def state(self) -> Arrays: ...
    def restore(self, state: Arrays) -> None: ...


@dataclass
class History:
    """`first` and `lowest` hold the replications of those validations; `kept` indexes `curve`.

    `is_steady` says that the validation with the lowest cost had reached its steady state.
    """

    rounds: int = 0
    seconds: float = 0.0
    kept: int = 0
    improved: bool = False
    is_steady: bool = False
    first: list[float] = field(default_factory=list)
    lowest: list[float] = field(default_factory=list)
    curve: list[dict[str, float]] = field(default_factory=list)


def check_folder(out: Path, resume: bool) -> None:
    taken = any((out / name).exists() for name in (CHECKPOINT, CURVE, POLICY))
    if taken and not resume:
        raise ValueError(f"'{out}' already holds a run: resume it, or choose another folder")
    if taken and not (out / CHECKPOINT).exists():
        raise ValueError(f"'{out}' holds a run without a checkpoint to resume from")


def stored_round_steps(out: Path | None) -> int | None:
    """The length of the rounds in a folder's checkpoint, which a resumed run must keep."""
    if out is None or not (path := out / CHECKPOINT).exists():
        return None
    run = read_versioned(read_arrays(path).get("about", np.zeros(0)).tobytes(), path, FORMAT).get(
        "run"
    )
    return run.get("round_steps") if isinstance(run, dict) else None


def _run_validation(policy: Rule, jobs: int) -> tuple[np.ndarray, bool]:
    """The cost in each replication as jackknife pseudo-values, and whether the run is transient."""
    run = Run(jobs=jobs, seed=_VALIDATION_SEED)
    try:
        output = simulate(policy, run)
    except RunawayError:
        return np.full(run.replications, math.inf), True
    if len(totals := output.totals.sum(axis=1)) == 1:
        return np.full(run.replications, totals[0, COST] / totals[0, SPAN]), False
    costs = jackknife(totals, lambda sums: {"cost": sums[COST] / sums[SPAN]})[1]["cost"]
    return costs, output.is_transient


class Trainer:
    """After `run`, `best` is the policy to keep and `history` tells how it came about."""

    def __init__(
        self,
        agent: str,
        system: System,
        settings: Training,
        heuristic: Rule,
        seed: int,
        out: Path | None,
    ) -> None:
        self._agent, self._system, self._settings, self._out = agent, system, settings, out
        self._heuristic, self._seed = heuristic, seed
        self._board = _board(out) if settings.tensorboard else None
        learner = resolve_name(settings.learner)
        self._began = time.process_time()
        self._learner: Learner = learner(system, settings, heuristic, seed)
        self.history = History()
        # With limits below every observation, the policy is the heuristic itself.
        first = self._learner.policy()
        self.best = self._rule(first.kind, {**first.arrays, "limits": system.bounds[0] - 1})
        self.start = self.best if settings.warm else self._rule(first.kind, deepcopy(first.arrays))
        # What learning starts from, if anything.
        self.origin = getattr(self._learner, "origin", heuristic.name if settings.warm else None)
        if out is not None and (out / CHECKPOINT).exists():
            self._resume(out / CHECKPOINT)

    def _rule(self, kind: str, arrays: Arrays) -> Learned:
        policy = Learned(self._system, kind, arrays, self._heuristic)
        policy.name = self._agent
        return policy

    def run(self, callback: Callable[[int, Learned], Any] | None) -> None:
        from threadpoolctl import threadpool_limits

        settings, history = self._settings, self.history
        rounds, stages = settings.rounds, min(settings.validations, settings.rounds)
        due = {math.ceil(rounds * (stage + 1) / stages) for stage in range(stages)}
        saved = time.perf_counter()
        # Sums in a fixed order make a seed give the same policy on any number of cores.
        with track(f"training {self._agent}", rounds) as advance, threadpool_limits(1, "blas"):
            advance(history.rounds)
            try:
                if not history.curve:
                    self._validate(self.best if settings.warm else self._learner.policy())
                while history.rounds < rounds:
                    self.play_round()
                    advance(1)
                    if history.rounds in due:
                        policy = self._learner.policy()
                        self._validate(policy)
                        if callback is not None:
                            callback(history.rounds * settings.round_steps, policy)
                    elif time.perf_counter() - saved > _SECONDS_PER_CHECKPOINT:
                        self._checkpoint()
                        saved = time.perf_counter()
            finally:
                if self._board is not None:
                    self._board.close()

    def play_round(self) -> None:
        self._heuristic.seed(self._seed + self.history.rounds)
        # Some learners call a declared system's functions outside its step.
        with isolate_numba_generators(self._seed, self.history.rounds):
            self._learner.learn(self.history.rounds)
        self.history.rounds += 1

    def latest(self) -> Learned:
        """The learner's policy now, whatever validation would say of it."""
        policy = self._learner.policy()
        policy.name = self._agent
        return policy

    def _tick(self) -> None:
        now = time.process_time()
        self.history.seconds += now - self._began
        self._began = now

    def _validate(self, policy: Learned) -> None:
        history, settings = self.history, self._settings
        policy.name = self._agent
        costs, is_transient = _run_validation(policy, settings.validation_jobs)
        self._tick()
        point = {
            "steps": history.rounds * settings.round_steps,
            "seconds": history.seconds,
            "cost": float(costs.mean()),
            "half_width": half_width(costs),
        }
        if is_transient and history.is_steady:
            # A run that is too short for a policy flatters it, so it cannot beat a steady one.
            better = False
        elif not history.curve or point["cost"] <= np.mean(history.lowest):
            history.lowest, history.is_steady, better = costs.tolist(), not is_transient, True
        else:
            # A later policy has learnt from more data, so it wins unless it is visibly worse.
            excess = costs - history.lowest
            slack = min(half_width(excess) / 2, _MOST_SLACK * abs(np.mean(history.lowest)))
            better = bool(np.isfinite(excess).all() and excess.mean() <= slack)
        history.first = history.first or costs.tolist()
        if better or settings.keep == "last":
            with np.errstate(invalid="ignore"):
                saved = history.first - costs
                history.improved = bool(
                    np.isposinf(saved).all() or saved.mean() > half_width(saved)
                )
            self.best, history.kept = policy, len(history.curve)
        history.curve.append(point)
        self._checkpoint()
        if self._board is not None:
            self._board.add_scalar("validation/cost", point["cost"], point["steps"])
        self.save()

    def _identity(self) -> dict[str, Any]:
        """What a resumed run must share with its checkpoint."""
        settings = {k: v for k, v in self._settings.spec().items() if k in _FIXED}
        own = {"agent": self._agent, "env": self._system.key, "seed": self._seed}
        return json.loads(json.dumps(plain({**own, **settings})))

    def save(self, **about: Any) -> None:
        """Write the curve and the best policy so far."""
        if self._out is None:
            return
        curve, settings = self.history.curve, self._settings
        lines = [",".join(curve[0]), *(",".join(map(str, point.values())) for point in curve)]
        write_atomically(self._out / CURVE, "\n".join(lines) + "\n")
        kept = {k: v if math.isfinite(v) else None for k, v in curve[self.history.kept].items()}
        training = {"seed": self._seed, "settings": settings.spec(), "validation": kept}
        save_policy(self._out / POLICY, self.best, **training, **about)

    def _checkpoint(self) -> None:
        if self._out is None:
            return
        self._tick()
        about = {"format": FORMAT, "run": self._identity(), "history": vars(self.history)}
        about["system"] = describe_system(self._system)
        about["code"] = {_BYTECODE: stamp_of(self._system)}
        arrays = {
            "about": np.frombuffer(json.dumps(about).encode(), np.uint8),
            **{f"best:{name}": array for name, array in self.best.arrays.items()},
            **{f"learner:{name}": array for name, array in self._learner.state().items()},
        }
        write_arrays(self._out / CHECKPOINT, arrays, compress=False)

    def _resume(self, path: Path) -> None:
        arrays = read_arrays(path)
        about = read_versioned(arrays.get("about", np.zeros(0)).tobytes(), path, FORMAT)
        damaged = ValueError(f"cannot resume from '{path}': the file is damaged")
        if not isinstance(about.get("run"), dict):
            raise damaged
        for name, value in self._identity().items():
            if (old := about["run"].get(name)) != value:
                if name == "env" and is_same_system(self._system, about, path.parent / POLICY):
                    continue
                was = "other parameters" if name == "env" else f"{name}={old}, not {value}"
                raise ValueError(f"cannot resume '{path.parent}': that run had {was}")
        stamps = {about.get("code", {}).get(_BYTECODE), stamp_of(self._system)}
        if len(stamps - {None}) > 1:
            raise ValueError(f"cannot resume '{path.parent}': the system's code has changed since")

        def part(prefix: str) -> Arrays:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        try:
            self.history = History(**about["history"])
            self.best = self._rule(self.best.kind, part("best:"))
            self._learner.restore(migrated(self._system, about["format"], part("learner:")))
        except (KeyError, TypeError, ValueError, RuntimeError):
            raise damaged from None


def _board(out: Path | None) -> Any:
    if out is None:
        raise ValueError("tensorboard needs a folder to write to: give out")
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise ValueError("tensorboard=true needs the package: pip install tensorboard") from None
    return SummaryWriter(str(out / "tensorboard"))
