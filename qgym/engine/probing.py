"""Trial calls that find out what shape of input a user's policy expects."""

import warnings
from typing import Any

import numpy as np

from qgym.engine.actors import Actor, Layout
from qgym.engine.batch import SKIP, STATUS, Batch
from qgym.engine.policy import BadActionError
from qgym.engine.snapshot import Snapshot
from qgym.engine.system import ENDED, System

_STEPS, _STRIDE = 3, 5

Rows = tuple[np.ndarray, np.ndarray]


def sample_rows(system: System) -> list[Rows]:
    """A few batches of observations and masks, met under random actions.

    A batch's length differs from every other size, so that no wrong shape passes by chance.
    """
    count = min({7, 11, 13} - {len(system.observed), len(system.actions)})
    copies, rng = Batch(system, count), np.random.default_rng(0)
    for row in range(count):
        copies.seed(row, 0, row)
    copies.restart()
    found = []
    for step in range(_STEPS * _STRIDE):
        copies.restart(copies.outcome[:, STATUS] == ENDED)
        due = copies.masks.any(axis=1)
        if step % _STRIDE == _STRIDE - 1 and due.any():
            rows = np.resize(np.flatnonzero(due), count)
            found.append((copies.obs[rows], copies.masks[rows]))
        actions = (rng.random(copies.masks.shape) + copies.masks).argmax(axis=1)
        copies.advance(np.where(due, actions, SKIP))
    return found


class Trial:
    """The answers of an actor in one layout, or None if it fails in it; and what else it did."""

    def __init__(self, actor: Actor, layout: Layout, batches: list[Rows]) -> None:
        actor.layout, before = layout, Snapshot(actor.roots)
        self.answers: np.ndarray | None = None
        self.change: str | None = None
        self.state: Any = None
        self.misshapen: BadActionError | None = None
        try:
            with warnings.catch_warnings():
                # A wrong layout may well make the user's code complain.
                warnings.simplefilter("ignore")
                self.answers = self._ask(actor, batches, before)
        except Exception as error:
            # An error that is not the layout's comes again when the policy is scored.
            self.change = None
            self.misshapen = error if isinstance(error, BadActionError) else None
        finally:
            self.drew = before.drew()
            before.restore()

    def _ask(self, actor: Actor, batches: list[Rows], before: Snapshot) -> np.ndarray:
        actor.reset()
        found = []
        for obs, masks in batches:
            answer, self.state = actor.answers(obs.copy(), masks.copy(), self.state)
            found.append(answer.astype(float))
            self.change = self.change or before.change()
        return np.concatenate(found)

    def agrees(self, other: "Trial") -> bool:
        assert self.answers is not None and other.answers is not None
        if self.answers.shape != other.answers.shape:
            return False
        return self.drew or bool(np.allclose(self.answers, other.answers, 1e-3, 1e-4))


def choose_layout(actor: Actor, batches: list[Rows]) -> Trial:
    """Set the actor's layout: a batched one if that gives each row what it gets alone."""
    trials: dict[str, Trial] = {}

    def trial(layout: Layout) -> Trial:
        if repr(layout) not in trials:
            trials[repr(layout)] = Trial(actor, layout, batches)
        return trials[repr(layout)]

    def works(layout: Layout) -> bool:
        return trial(layout).answers is not None

    def suits(layout: Layout) -> bool:
        if not works(layout) or not layout.batched or actor.said.get("batched"):
            return works(layout)
        alone = layout._replace(batched=False)
        if not works(alone):
            return not any(works(other) for other in actor.layouts if not other.batched)
        if trial(layout).state is not None and not _has_rows(
            trial(layout).state, len(batches[0][0])
        ):
            return False
        # With a memory of its own it gets one row at a time in any case.
        remembers = trial(layout).change and actor.said.get("stateful") is not False
        return bool(remembers) or trial(layout).agrees(trial(alone))

    chosen = actor.layouts[0]
    if len(actor.layouts) > 1:
        chosen = next(filter(suits, actor.layouts), chosen)
    found, actor.layout = trial(chosen), chosen
    return found


def mixes_rows(actor: Actor, batched: Trial, batches: list[Rows]) -> bool:
    """Whether a row gets another answer in a batch of its own."""
    rows = [(obs[i, None], masks[i, None]) for obs, masks in batches for i in range(len(obs))]
    alone = Trial(actor, actor.layout, rows)
    if batched.answers is None or alone.answers is None:
        return False
    return batched.answers.shape == alone.answers.shape and not batched.agrees(alone)


def _has_rows(state: Any, rows: int) -> bool:
    """Whether some part of a recurrent state has an entry for each row of a batch."""
    if isinstance(state, dict):
        state = list(state.values())
    if isinstance(state, tuple | list):
        return len(state) == rows or any(_has_rows(part, rows) for part in state)
    return rows in getattr(state, "shape", ())
