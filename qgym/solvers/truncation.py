"""The growing cut: from answers for truncated models to the answer for the whole one.

The *edge* of a variable is where the cut interferes with it: the states at the cut, and those
from which the next event, or an action that follows it, would cross the cut. Its *edge mass* is
the long-run share of time there, or the share of events that cross, whichever is larger.

The cut grows until the edge mass is small and the cost has stopped moving. docs/methods.md says
what that proves and what it assumes.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np

from qgym.base.limits import MAX_MARKOV_STATES, TooLargeError
from qgym.base.memo import remembered
from qgym.base.progress import say
from qgym.base.settings import Count, Need, NonNegative, Settings
from qgym.engine.markov import MarkovSystem
from qgym.engine.system import is_unbounded
from qgym.solvers.constraints import Constraints
from qgym.solvers.graph import marked_ahead
from qgym.solvers.iteration import Method
from qgym.solvers.reachability import LONGEST_CUT, explore, first_cut
from qgym.solvers.state_space import StateSpace

# No queue is called unstable on the evidence of a shorter cut.
RUNAWAY_CUT = 1000
_SECONDS_BEFORE_NOTICE = 5.0


class Accuracy(Settings):
    """`tolerance` is relative. `cut` fixes the cut of all unbounded variables, or of each.

    With a `discount` rate the cost is the discounted total from the start state. `constraints`
    concern the optimum alone.
    """

    method: Method = "policy_iteration"
    tolerance: Annotated[float, Need("between 1e-10 and 0.1", lambda x: 1e-10 <= x <= 0.1)] = 1e-7
    max_states: Annotated[
        int, Need(f"between 1 and {MAX_MARKOV_STATES:,}", lambda n: 1 <= n <= MAX_MARKOV_STATES)
    ] = 1_000_000
    discount: NonNegative = 0.0
    cut: tuple[Count, ...] | None = None
    constraints: Constraints | None = None

    def check(self) -> None:
        if self.constraints and self.discount:
            raise ValueError("give constraints or a discount, not both: limits are on averages")


@dataclass(frozen=True)
class Exact:
    """A policy's cost and metrics, and the distribution over `space.states` behind them.

    `chances` is the probability of each choice. `penalty` is what the policy would have paid for
    crossing the cut, if that was priced.
    """

    cost: float
    space: StateSpace
    occupancy: np.ndarray
    chances: np.ndarray | None
    metrics: dict[str, float]
    details: dict[str, Any] = field(default_factory=dict)
    penalty: float | None = None


class UnstableError(ValueError):
    """A queue piles up at the cut however far out that is."""


class CriticalLoadError(TooLargeError):
    """A queue is at, or too near, the load at which it becomes unstable."""

    critical = True


class CounterError(TooLargeError):
    """A variable counts for ever, so the states never repeat."""


class Round(NamedTuple):
    """One cut and its answer. `piling` marks the variables whose edge mass is not falling."""

    cut: np.ndarray
    cost: float
    edge: np.ndarray
    piling: np.ndarray


class Truncated:
    """A problem that is solved at one cut after another. Subclasses say how."""

    def __init__(self, system: MarkovSystem, accuracy: Accuracy) -> None:
        self.system, self.accuracy = system, accuracy
        self.names = np.array([v.name for v in system.variables])
        self.unbounded = np.array(list(map(is_unbounded, system.variables)))
        self.rounds: list[Round] = []
        # The resting states at the last cut, including those that a policy never reaches.
        self.states = 0

    def solve(self, space: StateSpace) -> Exact:
        raise NotImplementedError

    def first_cut(self) -> np.ndarray:
        return np.array(first_cut(self.system))

    def on_runaway(self, found: Exact, variable: int, exhausted: bool) -> None:
        """A variable piles up steadily at a long cut. Raise UnstableError, or let the cut grow.

        `exhausted` says that there is no room for a much longer one.
        """
        raise self.unstable(variable)

    def on_piling(self) -> None:
        """Some variable's edge mass did not fall in the last round."""

    def look_beyond(self, found: Exact, cut: np.ndarray) -> np.ndarray | None:
        """After the cost has settled: a longer cut at which it is different, if one is found."""
        return None

    def unstable(self, variable: int, more: str = "") -> UnstableError:
        cut = self.rounds[-1].cut[variable]
        return UnstableError(f"'{self.names[variable]}' still piles up at a cut of {cut:,}{more}")

    def refuse_counter(self, variable: int) -> None:
        """A user's running count piles up at every cut, but it is no queue that runs away."""
        if variable in self.system.counter_indices and not self.accuracy.discount:
            raise CounterError(
                f"'{self.names[variable]}' only rises, up to a cut of "
                f"{self.rounds[-1].cut[variable]:,}, and no cost depends on it; keep a count among "
                "the measures, or give the Variable a high"
            )

    def space(self, cut: np.ndarray) -> StateSpace:
        # Tuning asks for the same spaces again and again, but large ones must not pile up.
        box = math.prod(n + 1 for n in cut.tolist())
        small = box <= 5_000_000 and min(box, self.accuracy.max_states) <= 500_000
        build = _remembered_space if small else explore
        return build(self.system, tuple(cut.tolist()), self.accuracy.max_states)

    def room(self, growing: np.ndarray) -> float:
        """By about what factor these variables' cuts can grow within `max_states`."""
        return (0.9 * self.accuracy.max_states / self.states) ** (1 / max(growing.sum(), 1))

    def by_name(self, cut: np.ndarray) -> dict[str, int]:
        names, lengths = self.names[self.unbounded], cut[self.unbounded]
        return dict(zip(names.tolist(), lengths.tolist(), strict=True))

    def run(self) -> Exact:
        """The answer at the cut where it settles, or at the one that the options fix."""
        cut, fixed, began = self.first_cut(), self.accuracy.cut, time.monotonic()
        if fixed is not None:
            if len(fixed) not in (1, self.unbounded.sum()):
                names = self.names[self.unbounded].tolist()
                raise ValueError(f"cut needs one value, or one for each of {names}")
            cut[self.unbounded] = fixed
            if any(abs(v.start) > n for v, n in zip(self.system.variables, cut, strict=True)):
                raise ValueError("cut must be at least each variable's start")
        while True:
            # No name here holds the space, so that `solve` can let go of it.
            found = self.solve(self._counted(self.space(cut)))
            edge, needed = _edge(found, cut, self.unbounded)
            if edge[~self.unbounded].any():
                raise TooLargeError(f"the solver takes variables up to {LONGEST_CUT:,}")
            remaining = 0.0 if fixed is not None else self._remaining(found, cut, edge)
            if remaining is None:
                cut = self._grown(found, cut, edge, needed)
            elif fixed is None and (further := self.look_beyond(found, cut)) is not None:
                cut, self.rounds = further, []
            else:
                break
            del found
            if time.monotonic() - began > _SECONDS_BEFORE_NOTICE:
                say(f"Still solving: the cut grows to {self.by_name(cut)}.")
        found.details.update(
            states=found.space.mdp.resting,
            cut=self.by_name(cut),
            edge_mass=float(edge.sum()),
            cut_error=remaining,
        )
        if fixed is not None:
            found.details["fixed_cut"] = True
        return found

    def _counted(self, space: StateSpace) -> StateSpace:
        self.states = space.mdp.resting
        return space

    def _remaining(self, found: Exact, cut: np.ndarray, edge: np.ndarray) -> float | None:
        """An estimate of how far the cost has yet to move, or None unless it has settled."""
        tolerance, mass = self.accuracy.tolerance, edge.sum()
        if math.isinf(found.cost) or not found.space.cut_variables.any():
            return 0.0
        if found.penalty is None and mass <= 1e-6 * tolerance:
            return 0.0
        if not self.rounds:
            return None
        last = self.rounds[-1]
        move, fall = abs(found.cost - last.cost), mass / max(last.edge.sum(), 1e-300)
        if found.penalty is not None:
            # A penalty keeps the policy off the edge, so the edge mass says little.
            remaining = max(move, found.penalty)
        else:
            # The cost converges as the edge mass falls, so its last move bounds what remains.
            remaining = move * 2 * fall / (1 - fall) if fall < 1 else math.inf
        # That move says nothing of the variables that stood still.
        still = edge[cut == last.cut].sum() <= max(mass / 10, tolerance / 100)
        small = remaining <= tolerance * max(abs(found.cost), 1e-300) and mass <= 10 * tolerance
        return float(remaining) if small and still else None

    def _grown(
        self, found: Exact, cut: np.ndarray, edge: np.ndarray, needed: np.ndarray
    ) -> np.ndarray:
        rounds = self.rounds
        grew, before = (cut > rounds[-1].cut, rounds[-1].edge) if rounds else (self.unbounded, 1.0)
        piling = grew & (edge > np.maximum(0.9 * before, 1e-4))
        rounds.append(Round(cut, found.cost, edge, piling))
        factor = np.where(
            (edge >= min(edge.max() / 100, self.accuracy.tolerance)) & found.space.cut_variables,
            1.5,
            1,
        )
        if piling.any():
            self.on_piling()
            room = self.room(piling)
            long = piling & (cut >= RUNAWAY_CUT)
            # A single jump far beyond the cut is no sign of a queue that runs away.
            for variable in np.flatnonzero(long & (needed < 1.5 * cut)):
                if _is_steady([r.edge[variable] for r in rounds[-3:]]):
                    self.on_runaway(found, int(variable), exhausted=room < 1.5)
            # What overflows a queue that piles up may fill the others, so they wait for it.
            factor = np.where(piling, np.clip(room, 1.5, 8 if long.any() else 3), 1)
        else:
            self._refuse_critical_load(int(edge.argmax()))
        longer = np.where(factor > 1, np.maximum(cut * factor + 1, needed), cut)
        if longer.max(where=self.unbounded, initial=0) > LONGEST_CUT:
            raise TooLargeError(f"the solver takes variables up to {LONGEST_CUT:,}")
        return longer.astype(int)

    def _refuse_critical_load(self, variable: int) -> None:
        """A queue without drift spreads evenly up to any cut, so its edge mass is 1 / cut.

        If it has a tail at all, a cut thirty times as long would not yet reach its end.
        """
        rounds, most = self.rounds[-3:], self.accuracy.max_states
        if len(rounds) < 3 or 30 * self.states < most or rounds[0].cut[variable] < 100:
            return
        spread = np.array([r.cut[variable] * r.edge[variable] for r in rounds])
        if (
            spread.min() > max(0.9 * spread.max(), 0.1)
            and rounds[1].cut[variable] < rounds[2].cut[variable]
        ):
            raise CriticalLoadError(
                f"'{self.names[variable]}' is at or too near its critical load: it spreads evenly "
                f"up to a cut of {rounds[-1].cut[variable]:,}, so its mean is infinite or lies "
                f"beyond the limit of {most:,} states in solver.max_states"
            )


@remembered(maxsize=16)
def _remembered_space(system: MarkovSystem, cut: tuple[int, ...], max_states: int) -> StateSpace:
    return explore(system, cut, max_states)


def _is_steady(masses: Sequence[float]) -> bool:
    """Whether the edge mass is levelling off. That of many servers filling up falls ever faster."""
    return len(masses) == 3 and masses[1] - masses[2] <= max(masses[0] - masses[1], 0) + 1e-9


def _edge(found: Exact, cut: np.ndarray, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's edge mass, and the cut that its common crossings need."""
    space, occupancy = found.space, found.occupancy
    mdp, crossing = space.mdp, space.blocked.tocoo()
    sources, variables, rates = crossing.row, crossing.col, crossing.data
    lengths = space.blocked_lengths[variables]
    if found.chances is not None and (space.crossing.variables >= 0).any():
        ahead = marked_ahead(mdp, found.chances > 0, space.crossing.variables >= 0)
        events = np.flatnonzero((ahead >= 0)[mdp.rates.indices]).astype(np.int32)
        ahead = ahead[mdp.rates.indices[events]]
        sources = np.append(sources, np.searchsorted(mdp.rates.indptr, events, "right") - 1)
        variables = np.append(variables, space.crossing.variables[ahead])
        lengths = np.append(lengths, space.crossing.lengths[ahead])
        rates = np.append(rates, mdp.rates.data[events])
    shares = np.zeros(len(cut))
    for variable in np.flatnonzero(space.cut_variables):
        touching = (np.abs(space.states[:, variable]) >= int(cut[variable])) & unbounded[variable]
        touching[sources[variables == variable]] = True
        shares[variable] = occupancy[touching].sum()
    # A state that lasts an instant has no share of the time, however often it is passed.
    flows = occupancy[sources] * rates / (np.einsum("i,i", occupancy, mdp.leaving()) or 1.0)
    needed = np.zeros(len(cut), int)
    np.maximum.at(needed, variables[flows > 1e-6], lengths[flows > 1e-6])
    return np.maximum(shares, np.bincount(variables, flows, len(cut))), needed
