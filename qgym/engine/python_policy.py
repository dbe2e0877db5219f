"""A user's policy that runs in Python.

It counts as a function of the observation until it shows otherwise: by returning a state, by
changing something that it reaches, by drawing random numbers, or by giving two answers to one
observation. Scoring borrows the user's objects, and leaves them as it found them.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qgym.base.numba_random import isolate_numba_generators
from qgym.base.streams import POLICY, seed_streams, weighted
from qgym.engine.actors import Actor, is_a
from qgym.engine.policy import BadActionError, Policy, read_actions
from qgym.engine.probing import choose_layout, mixes_rows, sample_rows
from qgym.engine.scaling import Scaling
from qgym.engine.snapshot import Snapshot
from qgym.engine.system import System

# The user's objects and the global generators serve one scoring at a time.
_BORROWING = threading.RLock()
_MOST_ROWS, _MOST_ASKED_AGAIN, _EARLY_LOOKS = 16_384, 20_000, 128


class PythonPolicy(Policy):
    """`remembers` tells that the user's objects hold a memory, and `recurrent` that the actor
    passes one along as its state. `draws` tells that the policy has random numbers of its own.
    """

    is_user_code = True

    def __init__(self, system: System, actor: Actor) -> None:
        super().__init__(system)
        self.actor, self.notes, self.incomplete = actor, actor.notes, actor.incomplete
        self.remembers = bool(actor.said.get("stateful"))
        self.recurrent = self.draws = self._probed = False
        self._misshapen: BadActionError | None = None
        self.seed(0)

    @property
    def roots(self) -> list[Any]:
        return self.actor.roots

    @property
    def watched(self) -> bool:
        """Whether a change in the user's objects counts as a memory."""
        return self.actor.said.get("stateful") is not False

    def seed(self, seed: int | None) -> None:
        """Restart the random stream and the memory that `predict` uses."""
        self._rng = seed_streams(seed)
        self._states: list[Any] = []
        self._snapshots: list[Snapshot | None] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_snapshots": [None] * len(self._snapshots)}

    @contextmanager
    def borrowed(self) -> Iterator[Snapshot]:
        """The user's objects as they are now, which is how they will be left."""
        with _BORROWING, self.actor.evaluating(), isolate_numba_generators():
            snapshot = Snapshot(self.roots)
            try:
                if not self._probed:
                    self._probe(snapshot)
                yield snapshot
            except BadActionError as error:
                raise ValueError(f"policy '{self.name}' gave a bad action: {error}") from None
            finally:
                if self.watched:
                    snapshot.restore()
                snapshot.restore_generators()
                if snapshot.lost:
                    self.actor.note(
                        f"'{snapshot.lost}' cannot be rewound, so each replication went on from "
                        "the last, and scoring it again may give another number"
                    )

    def _probe(self, snapshot: Snapshot) -> None:
        actor, self._probed = self.actor, True
        self._note_models(snapshot)
        if not (batches := sample_rows(self.system)):
            return
        trial = choose_layout(actor, batches)
        self.recurrent, self.draws = trial.state is not None, trial.drew
        self.found(trial.change)
        if trial.answers is not None and trial.answers.ndim == 2:
            actor.settle(trial.answers)
        if not actor.said.get("batched"):
            return
        self._misshapen = trial.misshapen
        plain = not (self.remembers or self.recurrent or self.draws or actor.said.get("stochastic"))
        if plain and mixes_rows(actor, trial, batches):
            self.remembers = True
            actor.note(
                "its answer to an observation depends on the other rows of the batch, so it was "
                "given one row at a time; check the axis of its sums and maxima"
            )

    def _note_models(self, snapshot: Snapshot) -> None:
        """A function around a Stable-Baselines3 model must do what the model's wrappers did."""
        models = [x for x in snapshot.closed if is_a(x, "stable_baselines3", "BaseAlgorithm")]
        models = [model for model in models if model is not self.actor.thing]
        normalised = any(getattr(m.get_vec_normalize_env(), "norm_obs", False) for m in models)
        if normalised and not snapshot.names & {"normalize_obs", "obs_rms"}:
            self.actor.note(
                "it reaches a model that was trained under VecNormalize, and was given raw "
                "observations; normalise them in it, or pass the model itself"
            )
        scalings = {Scaling.of(model.observation_space) for model in models}
        if scalings and self.actor.scaling not in scalings:
            given = "raw" if self.actor.scaling is None else "scaled"
            self.actor.note(
                "it reaches a model that was trained with other scale_observations, and was given "
                f"{given} ones; pass the model itself, or the environment that it was trained on"
            )

    def found(self, change: str | None) -> bool:
        """Take note if the policy has changed something. Returns whether that is a memory."""
        if change is None or not self.watched:
            return False
        if not self.remembers:
            self.actor.note(
                f"it changes '{change}' as it runs, so it counts as a policy with a memory; "
                "if that never affects its actions, declare stateful=False"
            )
        self.remembers = True
        return True

    def stride(self, snapshot: Snapshot, rows: int) -> int:
        """The calls between two looks at the snapshot, so that looking takes a fair share of time.

        A memory may change and change back, so code that writes is looked at most often.
        """
        if self.actor.layout.batched:
            return 1 + snapshot.cost // (50 + rows) * (1 if snapshot.writes else 10)
        return 1 + (snapshot.cost // 50 if snapshot.writes else 20 * snapshot.cost) // rows

    def looks(self, snapshot: Snapshot, rows: int) -> Iterator[int]:
        """The calls of a simulation after which to look at the snapshot.

        A batched call can be quicker than a look, so looks thin out while they find nothing.
        """
        calls, least = 0, self.stride(snapshot, rows)
        most = (1 + snapshot.cost) * (4 if snapshot.writes else 16) * self.actor.layout.batched
        while True:
            calls += max(least, min(calls // _EARLY_LOOKS, most))
            yield calls

    def check_batches(self, rows: int) -> None:
        """Refuse answers along the wrong axis, which batches of just this size would let pass."""
        if self._misshapen and rows in (len(self.system.actions), len(self.system.observed)):
            raise self._misshapen

    def probabilities(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray | None:
        if not len(obs):
            return np.zeros(masks.shape)
        with self.borrowed() as snapshot:
            if self.remembers or self.recurrent or self.draws:
                return None
            self.actor.reset()
            first = self._ask(obs, masks, snapshot)
            # In another order, and some rows twice, so that a hidden memory or generator shows.
            count = min(len(obs) + 16, _MOST_ASKED_AGAIN)
            some = np.random.default_rng(0).integers(len(obs), size=count)
            again = None if first is None else self._ask(obs[some], masks[some], snapshot)
            self.draws = snapshot.drew()
            if first is None or again is None or self.draws:
                return None
            differing = some[abs(first[some] - again).max(axis=1) > 1e-4]
            if len(differing) and self._wavers(obs[differing], masks[differing], len(some)):
                self.remembers = self.draws = True
                self.actor.note(
                    "it gives different answers to one observation, from a memory or random "
                    "numbers that qgym cannot reach, so the replications ran one after another"
                )
                return None
            return first

    def _wavers(self, obs: np.ndarray, masks: np.ndarray, asked: int) -> bool:
        """Whether differing answers are more than a network's near ties, which rounding decides."""
        if not self.actor.networks() or len(obs) > 1 + asked // 1000:
            return True
        answers = [self.actor.step(obs.astype(float), masks.copy(), None)[0] for _ in range(16)]
        return any((answer != answers[0]).any() for answer in answers)

    def _ask(self, obs: np.ndarray, masks: np.ndarray, snapshot: Snapshot) -> np.ndarray | None:
        size = _MOST_ROWS if self.actor.layout.batched else self.stride(snapshot, 1)
        found = np.zeros(masks.shape)
        for start in range(0, len(obs), size):
            rows = slice(start, start + size)
            answer, state = self.actor.step(obs[rows].astype(float), masks[rows].copy(), None)
            self.recurrent = state is not None
            if self.recurrent or (self.watched and self.found(snapshot.change())):
                return None
            if answer.ndim == 1:
                if self.actor.said.get("stochastic"):
                    # It draws the actions itself.
                    return None
                answer = read_actions(answer, *found[rows].shape)[:, None] == range(masks.shape[1])
            found[rows] = answer
        for row in np.flatnonzero(((found > 0) & ~masks).any(axis=1))[:1]:
            raise self.refusal(obs[row])
        return found

    def forget(self, rows: np.ndarray) -> None:
        self._make_room(len(rows))
        for row in np.flatnonzero(rows):
            self._states[row] = self._snapshots[row] = None
        if rows.all() and (len(rows) == 1 or not self.remembers):
            self.actor.reset()

    def _make_room(self, count: int) -> None:
        if not self._probed:
            with self.borrowed():
                pass
        if len(self._states) != count:
            self._states, self._snapshots = [None] * count, [None] * count

    def decide(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Each row has its own memory. A single row uses, and changes, the user's own object."""
        self._make_room(len(obs))
        obs, masks = obs.astype(float), masks.copy()
        with self.actor.evaluating():
            if not (self.remembers or self.recurrent):
                answer, state = self.actor.step(obs, masks, None)
                self.recurrent = state is not None
                return self._drawn(answer)
            apart = self.remembers and len(obs) > 1
            original = Snapshot(self.roots) if apart else None
            return np.array([self._decide_row(i, obs, masks, original) for i in range(len(obs))])

    def _decide_row(
        self, row: int, obs: np.ndarray, masks: np.ndarray, original: Snapshot | None
    ) -> int:
        try:
            if (own := self._snapshots[row]) is not None:
                own.restore()
            elif original is not None:
                self.actor.reset()
            state = self._states[row]
            answer, self._states[row] = self.actor.step(obs[row, None], masks[row, None], state)
            if original is not None:
                self._snapshots[row] = Snapshot(self.roots)
        finally:
            if original is not None:
                original.restore()
        return int(self._drawn(answer)[0])

    def _drawn(self, answer: np.ndarray) -> np.ndarray:
        if answer.ndim == 1:
            return answer
        return np.array([weighted(self._rng, POLICY, row) for row in answer])
