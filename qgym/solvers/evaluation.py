"""The exact cost of a stationary policy of a Markov system."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.limits import TooLargeError
from qgym.engine.declaration import DeclarationError
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Policy, action_masks_at
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.graph import reached
from qgym.solvers.large_chain import LARGE, chain_of
from qgym.solvers.state_space import StateSpace
from qgym.solvers.truncation import Accuracy, Exact, Truncated

# What may go wrong at queue lengths that a user's model was never meant for.
OUT_OF_REACH = (TooLargeError, ConvergenceError, DeclarationError, IndexError)
# How much longer a queue is made, to see whether the policy or the dynamics change out there.
_FAR = 10 ** np.arange(3, 9)
_EVERY_STEP, _SOME_STEPS = np.append(np.arange(100_000), _FAR), np.append(0, _FAR)
_WIDE_RANGE = 1e3
_LONG_ENOUGH = 200_000
_LONGEST_QUICK_CUT = 2000


class NotStationaryError(ValueError):
    """The policy has a memory, or draws random numbers that the solver cannot see."""


def _probabilities(policy: Policy, states: np.ndarray, masks: np.ndarray) -> np.ndarray:
    probabilities = policy.probabilities(states[:, : len(policy.system.observed)], masks)
    if probabilities is None:
        refusal = f"policy '{policy.name}' is not a function of the observation"
        raise NotStationaryError("; ".join([refusal, *policy.notes]))
    return probabilities


def chances_of(space: StateSpace, policy: Policy, decisions: Any = slice(None)) -> np.ndarray:
    """The probability that the policy gives to each choice, at all decisions or at these."""
    choices = space.choices_at(decisions)
    masks = choices >= 0
    probabilities = _probabilities(policy, space.decision_states[decisions], masks)
    return np.bincount(choices[masks], probabilities[masks], len(space.actions))


def _chances_where_reached(space: StateSpace, policy: Policy) -> np.ndarray:
    """A policy need not have an answer where it never comes, as a short table has none."""
    try:
        return chances_of(space, policy)
    except NotStationaryError:
        raise
    except Exception:
        chances, asked = np.zeros(len(space.actions)), np.zeros(space.mdp.decisions, bool)
    while (new := reached(space.mdp, chances > 0)[space.mdp.resting :] & ~asked).any():
        chances += chances_of(space, policy, new)
        asked |= new
    return chances


def _is_wide(sizes: np.ndarray, occupancy: np.ndarray) -> bool:
    """Whether some state costs far more than the common ones do on average."""
    common = occupancy > 1e-9
    return bool(np.inf > sizes.max() > _WIDE_RANGE * (occupancy[common] @ sizes[common]))


def _under(space: StateSpace, chances: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The rates among the resting states, and their tallies with the lumps that follow."""
    mdp = space.mdp
    if mdp.resting < LARGE or np.count_nonzero(chances) != mdp.decisions:
        landing, paid = mdp.spread(chances.astype(float), space.lumps)
        return mdp.rates @ landing, space.accruals + mdp.rates @ paid
    # One choice at each decision needs no products of matrices, and far less memory.
    choices, tallies = np.flatnonzero(chances).astype(np.int32), space.accruals
    if space.lumps.any():
        tallies = tallies.astype(float)
        for column, lumps in zip(tallies.T, space.lumps.T, strict=True):
            if lumps.any():
                column += mdp.rates @ mdp.ends(choices, lumps)[1]
    return mdp.follow(choices)[0], tallies


def assess(system: MarkovSystem, space: StateSpace, chances: np.ndarray, discount: float) -> Exact:
    """The cost and the metrics under a probability for each choice."""
    mdp, (rates, tallies) = space.mdp, _under(space, chances)
    start = np.zeros(mdp.resting)
    start[mdp.start] = 1.0
    chain = chain_of(rates, discount, mdp.aggregates)
    del rates
    occupancy = chain.occupancy(start)
    if system.declaration.guarded and _is_wide(np.abs(tallies[:, 0], dtype=float), occupancy):
        # A rare state with a huge cost needs its share to many digits, however small that is.
        occupancy = chain.occupancy(start, directly=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        cost, *means = np.einsum("i,ij", occupancy, tallies)
        metrics = system.summarise(dict(zip(system.measures, means, strict=True)))
    metrics = {name: float(value) for name, value in metrics.items()}
    cost = math.inf if np.isinf(tallies[:, 0]).any() else float(cost) / (discount or 1.0)
    return Exact(cost, space, occupancy, chances, metrics)


class Evaluation(Truncated):
    """With `quick`, the checks that only a published number needs are left out."""

    def __init__(self, policy: Policy, accuracy: Accuracy, quick: bool) -> None:
        assert isinstance(policy.system, MarkovSystem)
        super().__init__(policy.system, accuracy)
        self._policy, self._quick = policy, quick

    def first_cut(self) -> np.ndarray:
        cut = super().first_cut()
        if not self._quick:
            return cut
        # A long first cut guards the optimum. A given policy shows for itself how far it goes.
        starts = np.array([abs(v.start) for v in self.system.variables], cut.dtype)
        return np.where(self.unbounded, np.minimum(cut, starts + _LONGEST_QUICK_CUT), cut)

    def solve(self, space: StateSpace) -> Exact:
        chances = _chances_where_reached(space, self._policy)
        space, kept = space.restricted(chances > 0)
        return assess(self.system, space, chances[kept], self.accuracy.discount)

    def on_runaway(self, found: Exact, variable: int, exhausted: bool) -> None:
        if self._quick:
            raise self.unstable(variable)
        self.refuse_counter(variable)
        # A user's dynamics may turn at any one length, so those are followed as far as can be.
        far = exhausted or self.rounds[-1].cut[variable] >= _LONG_ENOUGH
        if (far or not self.system.declaration.guarded) and self._stays_alike(found, variable):
            raise self.unstable(variable)

    def _stays_alike(self, found: Exact, variable: int) -> bool:
        """Whether, from the commonest states at the edge, all goes on alike much further out."""
        states, system = found.space.states, self.system
        at_edge = np.abs(states[:, variable]) > self.rounds[-1].cut[variable] / 2
        weights = found.occupancy * at_edge
        # A policy may turn at one length alone, which the cut of a built-in system has not met.
        shifts = _SOME_STEPS if system.declaration.guarded else _EVERY_STEP
        for row in np.argsort(weights)[::-1][: min(4, np.count_nonzero(weights))]:
            s = states[row].astype(np.int64)
            step = np.sign(s) * (np.arange(len(s)) == variable)
            try:
                moves, decisions = _events_from(system, s)
                if any(_events_from(system, s + far * step)[0] != moves for far in _FAR):
                    return False
                for state in decisions:
                    line, shifts = state + shifts[:, None] * step, _SOME_STEPS
                    masks = action_masks_at(system, line[:, : len(system.observed)])
                    if np.ptp(_probabilities(self._policy, line, masks), axis=0).max() > 1e-6:
                        return False
            except Exception:
                return False
        return True

    def look_beyond(self, found: Exact, cut: np.ndarray) -> np.ndarray | None:
        """A rare state may carry a large cost, or a queue may never come back from it."""
        stopped = found.space.cut_variables
        if math.isinf(found.cost):
            # An order that is cut short may lead to a forbidden state that the whole one avoids.
            certain = found.space.meets_infinity_within_cut()
            return None if certain else found.space.holding_crossings(cut)
        if self._quick or not self.system.declaration.guarded:
            return None
        room = self.room(stopped)
        for factor in (min(4, room), min(2, room)) if stopped.any() and room > 1.1 else ():
            further = np.where(stopped, cut * factor + 1, cut).astype(int)
            # The policy is a user's too, and may fail in any way out there.
            with suppress(Exception):
                move = abs(self.solve(self.space(further)).cost - found.cost)
                return (
                    further
                    if move > 10 * self.accuracy.tolerance * abs(found.cost) + 1e-12
                    else None
                )
        return None


def _events_from(system: MarkovSystem, s: np.ndarray) -> tuple[list[Any], list[np.ndarray]]:
    """Each event's rate and jump at a resting state, and the decisions that they lead to."""
    functions, p = system.declaration, system.constants
    rates, tally = np.zeros(len(system.events)), np.zeros(1 + len(system.measures))
    functions.rates(s.copy(), p, rates)
    moves, decisions = [], []
    for event in np.flatnonzero(rates).tolist():
        after = s.copy()
        if functions.fire(after, event, p, tally):
            decisions.append(after)
        moves.append((event, rates[event], (after - s).tolist()))
    return moves, decisions[:4]
