"""Long runs of a policy that lives in Python, on the random numbers that a compiled one meets.

Replications run side by side, so that one call decides for all of them. A policy with a memory in
its own objects gets them one after another, each from the state that the user gave it in.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from qgym.base.compiler import compiled, numba_random_state
from qgym.base.streams import POLICY, weighted
from qgym.engine.batch import SKIP, STATUS
from qgym.engine.lockstep import STOPPED, Lockstep
from qgym.engine.policy import read_actions
from qgym.engine.python_policy import PythonPolicy
from qgym.engine.run import Run
from qgym.engine.snapshot import Snapshot
from qgym.engine.system import ENDED, NO_ACTION, REFUSED, SPAN, WAITING


class _MemoryFoundError(Exception):
    """Replications that ran side by side have shared a memory."""


def run_in_python(
    policy: PythonPolicy,
    run: Run,
    spans: np.ndarray,
    whole_cycles: bool,
    advance: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """The totals and congestion of each replication and batch, whose lengths are in `spans`."""
    replications = run.replications
    with policy.borrowed() as snapshot:
        policy.check_batches(replications)

        def play(which: range, alone: bool) -> _Replications:
            group = _Replications(
                policy, snapshot, which, run.seed, spans, whole_cycles, advance, alone
            )
            group.play(run.share)
            return group

        # Row by row there is little to gain from company, so any code that writes goes alone.
        wary = policy.watched and snapshot.writes and not policy.actor.layout.batched
        groups = []
        if not (policy.remembers or wary):
            with suppress(_MemoryFoundError):
                groups = [play(range(replications), False)]
        for replication in range(0 if groups else replications):
            groups.append(play(range(replication, replication + 1), True))
            if policy.system.finite and not groups[0].random:
                break
    totals = np.concatenate([group.totals for group in groups])
    congestion = np.concatenate([group.congestion for group in groups])
    if policy.system.finite and not groups[0].random and (totals == totals[0]).all():
        return totals[:1], congestion[:1]
    return totals, congestion


class _Replications:
    """Some replications in lockstep: every call of the policy has a row for each, in one order."""

    def __init__(
        self,
        policy: PythonPolicy,
        snapshot: Snapshot,
        which: range,
        seed: int,
        spans: np.ndarray,
        whole_cycles: bool,
        advance: Callable[[float], None],
        alone: bool,
    ) -> None:
        self.policy, self.snapshot, self.advance, self.alone = policy, snapshot, advance, alone
        self.seed, self.first, count = seed, which[0], len(which)
        self.copies = Lockstep(policy.system, count)
        for row, replication in enumerate(which):
            self.copies.seed(row, seed, replication)
        self.totals = np.zeros((count, spans.shape[1], policy.system.totals_size))
        self.congestion = np.zeros(self.totals.shape[:2])
        self.ends = np.column_stack([spans[which], np.full(count, math.inf)])
        self.batch = np.full(count, int(spans[0, 0] == 0))
        # What a batch's last step took from the next one, where batches must add up to cycles.
        self.over, self.carries = np.zeros(count), whole_cycles
        # Whether chance has played a part.
        self.random = policy.draws or bool(policy.actor.said.get("stochastic"))

    def play(self, share: float) -> None:
        copies, seeded, episode = self.copies, self.copies.rng.copy(), 0
        playing = np.ones(len(self.batch), bool)
        while playing.any():
            self._play_episode(playing.copy(), episode)
            if not self.policy.system.finite:
                return
            self.random |= bool((copies.rng != seeded).any())
            spent = copies.totals[:, SPAN]
            playing &= self.random & (spent > 0) & (spent < share)
            episode += 1
        self._close_batches(np.arange(len(self.batch)))

    def _limits(self) -> np.ndarray:
        return self.ends[np.arange(len(self.ends)), self.batch] - self.over

    def _close_batches(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        copies, batches = self.copies, self.batch[rows]
        spans = copies.totals[rows, SPAN]
        self.totals[rows, batches] = copies.totals[rows]
        self.congestion[rows, batches] = self.policy.system.congestion(copies.obs[rows])
        self.advance(spans.sum())
        if self.carries:
            self.over[rows] += spans - self.ends[rows, batches]
        copies.totals[rows] = 0
        self.batch[rows] += 1

    def _begin(self, episode: int) -> Snapshot:
        """Start the policy afresh, with random numbers that no other episode has."""
        policy, snapshot = self.policy, self.snapshot
        if policy.watched:
            snapshot.restore()
        # The branch's length keeps these streams apart from the system's.
        branch = self.first, episode
        snapshot.seed(self.seed, *branch, 0)
        numba_random_state(
            int(np.random.SeedSequence(self.seed, spawn_key=branch).generate_state(1)[0])
        )
        policy.actor.reset()
        if not (snapshot.drew() or (policy.watched and snapshot.change())):
            return snapshot
        # `reset` has drawn the episode's lot, or seeded a generator as it does every time.
        if not self.alone and policy.watched:
            policy.remembers = True
            raise _MemoryFoundError
        self.random |= snapshot.drew()
        fresh = Snapshot(policy.roots)
        fresh.seed(self.seed, *branch, 1)
        return fresh

    def _play_episode(self, running: np.ndarray, episode: int) -> None:
        policy, copies, step = self.policy, self.copies, self.policy.actor.step
        begun, dice = self._begin(episode), numba_random_state()
        watching = policy.watched and not self.alone
        looks = policy.looks(self.snapshot, len(running))
        # The call after which the user's objects are next looked at.
        look = 1 if self.alone else next(looks) if watching else -1
        obs, masks, actions = copies.obs, copies.masks, copies.actions
        lent = policy.actor.shows_masks
        copies.restart(running)
        rows, state, calls = np.flatnonzero(running), None, 0
        while self._attend(running):
            copies.limits[:] = np.where(running, self._limits(), STOPPED)
            # A state has a row for each replication, so one that is over shows another's.
            rows = np.flatnonzero(running) if state is None else rows
            shown = np.where(running[rows], rows, running.argmax())
            play, everyone, code = copies.rounds(), bool(running.all()), 0
            # This loop is all that stands between two calls of the policy, so it is kept short.
            while not code:
                if everyone:
                    answer, state = step(obs.copy(), masks.copy() if lent else masks, state)
                else:
                    answer, state = step(obs.take(shown, 0), masks.take(shown, 0), state)
                if answer.ndim == 2:
                    answer = _draw(np.ascontiguousarray(answer), rows, running, copies.rng)
                actions[... if everyone else rows] = answer
                code = play()
                calls += 1
                if calls == look and self.alone:
                    self._seed_latecomers(begun, episode)
                elif calls == look:
                    if policy.found(self.snapshot.change()):
                        raise _MemoryFoundError
                    look = next(looks)
            if code == REFUSED:
                row = copies.refused_row()
                read_actions(actions[row, None], 1, masks.shape[1])
                raise policy.refusal(obs[row])
            copies.mend(code)
        if watching and policy.found(self.snapshot.change()):
            raise _MemoryFoundError
        if policy.system.finite and not self.random:
            self.random = begun.drew() or dice != numba_random_state()

    def _seed_latecomers(self, begun: Snapshot, episode: int) -> None:
        """A generator that is made at the first decision would repeat its draws in every run."""
        later = Snapshot(self.policy.roots)
        if later.generators.keys() - begun.generators.keys():
            later.seed(self.seed, self.first, episode, 2, but=begun.generators)
            self.random = True

    def _attend(self, running: np.ndarray) -> bool:
        """Close the batches that are full, and go on until every running row has a decision due.

        Returns whether any row is still running.
        """
        copies = self.copies
        while True:
            status = copies.outcome[:, STATUS]
            full = running & (copies.totals[:, SPAN] >= self._limits())
            self._close_batches(np.flatnonzero(full))
            running &= (self.batch < self.ends.shape[1] - 1) & (status != ENDED)
            if (running & (copies.totals[:, SPAN] >= self._limits())).any():
                continue
            waiting = running & (status == WAITING)
            if not waiting.any():
                return bool(running.any())
            copies.advance(np.where(waiting, NO_ACTION, SKIP))


@compiled(allocates=True)
def _draw(weights: np.ndarray, rows: np.ndarray, running: np.ndarray, rng: Any) -> np.ndarray:
    drawn = np.zeros(len(rows), np.int64)
    for i in range(len(rows)):
        if running[rows[i]]:
            drawn[i] = weighted(rng[rows[i]], POLICY, weights[i])
    return drawn
