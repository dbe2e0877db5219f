"""Policy iteration and relative value iteration.

For any values h on the resting states, extended to the decisions by their best choice, let

    drift(i) = cost_rate(i) + sum over j of rate(i, j) (h(j) - h(i)).

The least average cost lies between the lowest and the highest drift, and the greedy policy costs
no more than the highest (Odoni's bounds). Both methods stop when the two are within `tolerance`
times the cost, and raise ConvergenceError otherwise. Under discounting the same holds for
h(start) + (drift - discount h) / discount.

Policy iteration also solves multichain problems, where the cost depends on the start: choices
are ranked by gain first, and the bounds are taken around each state's own gain.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.base.progress import say
from qgym.base.settings import checked
from qgym.solvers.blocks import blocks, in_blocks, sweep_in_blocks, unsigned
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.graph import surely_reaching
from qgym.solvers.large_chain import LARGE, chain_of
from qgym.solvers.mdp import MDP

Method = Literal["policy_iteration", "value_iteration"]
_MOST_POLICIES, _FEW_POLICIES = 300, 40
_MOST_LOOKAHEAD = 40
_MOST_TIED_ROUNDS = 20
_ROUNDING = 16 * np.finfo(float).eps
# Value iteration's work, in entries visited: between checks of its pace, before it may give up,
# and in all. A sweep counts as a few thousand at the least.
_WORK_PER_CHECK, _WORK_ON_TRUST, _MOST_WORK, _LEAST_WORK = 1e8, 2e9, 1e11, 5000


@dataclass(frozen=True)
class Solution:
    """Bounds on the cost from the start node, the choice at each decision, and all values."""

    lower: float
    upper: float
    choices: np.ndarray
    values: np.ndarray
    iterations: int

    @property
    def cost(self) -> float:
        return (self.lower + self.upper) / 2


@compiled
def _choose(
    start: int, end: int, graph: Any, gain: np.ndarray, h: np.ndarray, choices: Any, tie: float
) -> bool:
    """Extend gain and h to the decisions, and return whether a choice lowered the gain."""
    first, targets, lumps = graph
    resting, lowered = len(h) - len(choices), False
    for d in range(start, end):
        kept = choices[d]
        best_gain, best = gain[targets[kept]], lumps[kept] + h[targets[kept]]
        for c in range(first[d], first[d + 1]):
            value, rise = lumps[c] + h[targets[c]], gain[targets[c]] - best_gain
            # A choice changes only for more than rounding error, or ties would flip for ever.
            if rise < -tie or (rise <= tie and value < best - 4e-16 * abs(best)):
                lowered |= rise < -tie
                choices[d], best_gain, best = c, gain[targets[c]], value
        h[resting + d] = best
        if gain[resting + d] != best_gain:
            gain[resting + d] = best_gain
    return lowered


@compiled
def _drift(start: int, end: int, flows: Any, h: np.ndarray, discount: float, out: Any) -> None:
    first, to, rates, costs = flows
    for i in range(start, end):
        total = costs[i] - discount * h[i]
        for k in range(first[i], first[i + 1]):
            total += rates[k] * (h[to[k]] - h[i])
        out[i] = total


@compiled
def _sweep(
    start: int, stop: int, mdp: Any, h: Any, old: Any, gain: float, discount: float, way: int
) -> None:
    """One Gauss-Seidel sweep that takes the best choice as it goes. It only lowers h.

    The nodes outside the block count with their `old` values.
    """
    (first, to, rates, costs), (first_choice, targets, lumps) = mdp
    resting = len(costs)
    for n in range(start, stop):
        i = n if way > 0 else start + stop - 1 - n
        drift, leaving = costs[i] - gain - discount * h[i], discount
        for k in range(first[i], first[i + 1]):
            end = np.int64(to[k])
            if end < resting:
                value = h[end] if start <= end < stop else old[end]
            else:
                d, value = end - resting, np.inf
                for c in range(first_choice[d], first_choice[d + 1]):
                    j = targets[c]
                    own = lumps[c] + (h[j] if start <= j < stop else old[j])
                    if own < value:
                        value, end = own, j
                h[resting + d] = value
            drift += rates[k] * (value - h[i])
            leaving += rates[k] * (end != i)
        if drift < 0.0 < leaving:
            h[i] += drift / leaving


def _magnitudes(values: np.ndarray) -> tuple[float, float]:
    """The least absolute value that is not zero, and the greatest."""

    def within(start: int, end: int) -> tuple[float, float]:
        sizes = np.abs(values[start:end])
        return sizes.min(where=sizes > 0, initial=np.inf), sizes.max(initial=0.0)

    least, greatest = zip(*in_blocks(within, len(values)), strict=True)
    return float(np.min(least)), float(np.max(greatest))


class _Search:
    """The values and choices so far, and the bounds that they prove.

    A node's gain is `level` plus its entry of `gain`. Unless the policy is `multichain`, those
    entries are zeros that are never written, and so take no memory.
    """

    def __init__(self, mdp: MDP, tolerance: float, discount: float, choices: np.ndarray) -> None:
        self.mdp, self.tolerance, self.discount, self.choices = mdp, tolerance, discount, choices
        self.gain, self.h = np.zeros(mdp.rates.shape[1]), np.zeros(mdp.rates.shape[1])
        self.level, self.multichain, self._largest_gain = 0.0, False, 0.0
        self.drift = np.zeros(mdp.resting)
        self.iterations, self.lower, self.upper = 0, -np.inf, np.inf
        first, to = unsigned(mdp.rates.indptr), unsigned(mdp.rates.indices)
        self._flows = first, to, mdp.rates.data, mdp.cost_rates
        self._graph = mdp.first_choice, mdp.targets, mdp.lump_costs
        self.fastest = float(mdp.leaving().max()) + discount
        least, self.dearest = _magnitudes(mdp.cost_rates)
        if mdp.has_lump_costs and self.fastest:
            low, high = (self.fastest * size for size in _magnitudes(mdp.lump_costs))
            least, self.dearest = min(least, low), max(self.dearest, high)
        # A cost of zero has no relative error. The least cost sets the floor, since a huge one
        # may be there only to forbid an action.
        self._floor = 1e-5 * min(least, self.dearest)
        self._rounding = 1e-12 * self.dearest

    def set_gains(self, gains: np.ndarray | float) -> None:
        """From one for each resting state, or one for all."""
        gains = np.atleast_1d(gains)
        if self.multichain:
            self.gain = np.zeros(len(self.gain))
        self.multichain = bool(gains.strides[0] and len(gains) > 1 and np.ptp(gains) != 0)
        if self.multichain:
            self.gain[: len(gains)] = gains
            self.level, self._largest_gain = 0.0, float(np.abs(gains).max())
        else:
            self.level, self._largest_gain = float(gains[0]), abs(float(gains[0]))

    @property
    def _start_value(self) -> float:
        start = self.mdp.start
        return float(self.h[start] if self.discount else self.level + self.gain[start])

    @property
    def allowed_gap(self) -> float:
        """How far apart the drifts may be at the end."""
        return self.tolerance * max(abs((self.discount or 1.0) * self._start_value), self._floor)

    @property
    def _tie(self) -> float:
        """Gains this close count as equal."""
        return max(self.allowed_gap / 100, 1e-12 * self._largest_gain)

    def _choose(self, tie: float) -> bool:
        return any(self.mdp.by_layers(_choose, self._graph, self.gain, self.h, self.choices, tie))

    def _excess_range(self, start: int, end: int) -> tuple[float, float]:
        """Set the drifts of a block, and return how far they lie from the gains."""
        _drift(start, end, self._flows, self.h, self.discount, self.drift)
        drift = self.drift[start:end]
        excess = drift - self.gain[start:end] if self.multichain else drift
        return excess.min() - self.level, excess.max() - self.level

    def improve(self) -> float:
        """Make the choices greedy, set the bounds, and return the spread of the drifts."""
        resting = self.mdp.resting
        self.iterations += 1
        lowered = self._choose(self._tie)
        ranges = np.array(in_blocks(self._excess_range, resting))
        low, high = float(ranges.min()), float(ranges.max())
        if self.allowed_gap < high - low <= 2 * self.tolerance * self.dearest:
            low, high = self._beyond_rounding() or (low, high)
        centre = self._start_value
        self.lower, self.upper = (centre + edge / (self.discount or 1.0) for edge in (low, high))
        return np.inf if lowered else high - low

    def _beyond_rounding(self) -> tuple[float, float] | None:
        """The bounds, if only rounding error in states with huge values keeps them apart."""
        if _ROUNDING * self.fastest * max(self.h.max(), -self.h.min()) < self.allowed_gap / 8:
            return None
        mdp, sizes = self.mdp, np.abs(self.h)
        noise = mdp.rates @ sizes
        noise += (mdp.leaving() + self.discount) * sizes[: mdp.resting]
        noise *= _ROUNDING
        del sizes
        excess = self.drift - self.gain[: mdp.resting] - self.level
        # Values may also be huge because they are wrong, so a state's own cost limits the excuse.
        excuse = np.maximum(self.tolerance / 4 * np.abs(self.mdp.cost_rates), self._rounding)
        noise = np.minimum(noise, excuse)
        low, high = float((excess + noise).min()), float((excess - noise).max())
        middle, half = (low + high) / 2, self.allowed_gap / 2 * (1 - 1e-9)
        return (middle - half, middle + half) if high - low <= 2 * half else None

    def _evaluate(self, rates: sparse.csr_array, costs: np.ndarray, tolerance: float) -> None:
        resting, chain = self.mdp.resting, chain_of(rates, self.discount, self.mdp.aggregates)
        gains = self.gain[:resting] if self.multichain else np.broadcast_to(self.level, resting)
        gains, self.h[:resting] = chain.values(costs, tolerance, (gains, self.h[:resting]))
        self.set_gains(gains)

    def iterate_policies(self, most: int) -> bool:
        gap, tied, resting = np.inf, 0, self.mdp.resting
        # Where many states share each decision, a sweep costs as much as several cycles of
        # multigrid. Long looks ahead then wait until the policies prove slow to settle.
        delay = 6 * (resting >= max(LARGE, 1.5 * self.mdp.decisions))
        for count in range(most):
            rates, costs = self.mdp.follow(self.choices)
            # Early policies need only rough values: within 1% of the cost, and ever closer.
            scale = self.allowed_gap / self.tolerance if count else np.abs(costs).mean() / 10
            rough = 0.01 * min(gap, max(scale, 1e-5 * self.dearest)) * 0.8**count
            rough *= gap > self._rounding
            try:
                self._evaluate(rates, costs, max(rough, self.allowed_gap / 4))
            except ConvergenceError:
                return False
            del rates, costs
            before, last = self.choices.copy(), gap
            gap = self.improve()
            if gap <= self.allowed_gap:
                return True
            tied += gap <= self._rounding and not rough
            unchanged = rough < self.allowed_gap and np.array_equal(before, self.choices)
            if (unchanged and gap >= last) or tied > _MOST_TIED_ROUNDS:
                # The values are as exact as they can be, and no choice improves on them.
                return gap <= self._rounding
            if not self.multichain:
                self.look_ahead(2 + max(count - delay, min(count, 2)) ** 2 // 2)
            elif gap == np.inf:
                self.head_for_the_best_class(before)
        return False

    def head_for_the_best_class(self, evaluated: np.ndarray) -> None:
        """Send every node that can surely reach the least gain there, in one step of improvement.

        Ranking choices by gain would find the way by one layer of states at a time.
        """
        best = np.zeros(len(self.gain), bool)
        gains = self.gain[: self.mdp.resting]
        best[: self.mdp.resting] = gains <= gains.min() + self._tie
        choices = surely_reaching(self.mdp, best)
        # A decision that led there already keeps the choice that its values favour.
        ends = self.mdp.ends(evaluated)[0][self.mdp.resting :]
        moved = (choices >= 0) & ~best[ends]
        self.choices[moved] = choices[moved]

    def look_ahead(self, sweeps: int) -> None:
        """Let good choices spread, which policy iteration does by one layer of states at a time."""
        mdp, h = self.mdp, self.h
        # A decision that leads to another reads what the sweep has just written there.
        apart = len(blocks(mdp.resting)) > 1 and mdp.targets.max(initial=0) < mdp.resting
        old = np.empty(mdp.resting) if apart else h
        for sweep in range(min(sweeps, _MOST_LOOKAHEAD)):
            arguments = (self._flows, self._graph), h, old, self.level, self.discount, sweep % 2
            if apart:
                in_blocks(lambda a, b: np.copyto(old[a:b], h[a:b]), mdp.resting)
                sweep_in_blocks(_sweep, mdp.resting, *arguments)
            else:
                _sweep(0, mdp.resting, *arguments)
        self._choose(0.0)

    def iterate_discounted_policies(self) -> bool:
        """Approach the long run through ever smaller discount rates.

        A poor policy can trap the chain in far-apart regions for so long that its values are lost
        in rounding error. Discounting bounds them, and the discounted optimum has no such traps.
        """
        for power in range(2, 10):
            easier = _Search(self.mdp, 1e-4, self.fastest * 10.0**-power, self.choices)
            if not easier.iterate_policies(_FEW_POLICIES):
                break
            self.iterations += easier.iterations
        self.set_gains(0.0)
        self.h[:] = 0.0
        return self.iterate_policies(_FEW_POLICIES)

    def iterate_values(self) -> bool:
        """Sweep until the bounds meet, or their pace shows that they will not."""
        resting, work = (
            self.mdp.resting,
            max(self.mdp.rates.nnz + len(self.mdp.targets), _LEAST_WORK),
        )
        # A step shorter than the shortest stay makes every policy aperiodic.
        step, sweeps = 0.95 / (self.fastest or 1.0), max(int(_WORK_PER_CHECK / work), 50)
        gap, spent = math.inf, 0.0
        self.set_gains(0.0)
        while spent < _MOST_WORK:
            last = gap
            for _ in range(sweeps):
                gap = self.improve()
                if not self.discount:
                    self.set_gains((self.lower + self.upper) / 2)
                if gap <= self.allowed_gap:
                    return True
                self.h[:resting] += step * (self.drift - (0.0 if self.discount else self.drift[0]))
            spent += sweeps * work
            if not gap < last and gap <= self._rounding:
                return True
            if not math.isfinite(gap):
                return False
            # On a long queue the bounds stand still until the values have crossed it.
            if spent > _WORK_ON_TRUST and self.iterations > min(20 * resting, 5000):
                checks = math.log(gap / self.allowed_gap) / max(math.log(last / gap), 1e-12)
                if spent + checks * sweeps * work > _MOST_WORK:
                    return False
                say("Value iteration is converging slowly.")
        return False


def solve_mdp(
    mdp: MDP,
    method: Method = "policy_iteration",
    tolerance: float = 1e-7,
    discount: float = 0.0,
    choices: np.ndarray | None = None,
    patient: bool = True,
) -> Solution:
    """Minimise the average cost, or the total cost discounted at the rate `discount`.

    Policy iteration starts from `choices`. If it stalls and the caller is `patient`, it starts
    again from the discounted optimum, and then hands over to value iteration.
    """
    checked(method, Method, "method")
    start = np.array(mdp.first_choice[:-1] if choices is None else choices, np.int32)
    search, solved = _Search(mdp, tolerance, discount, start), False
    if not patient:
        solved = search.iterate_policies(_FEW_POLICIES)
    elif method == "policy_iteration":
        solved = search.iterate_policies(_MOST_POLICIES)
        solved = solved or (not discount and search.iterate_discounted_policies())
    if patient and not solved:
        if not search.upper - search.lower < np.abs(mdp.cost_rates).max():
            search.h[:] = 0.0
        solved = search.iterate_values()
    if not solved:
        raise ConvergenceError(
            f"no convergence in {search.iterations:,} iterations on {mdp.resting:,} states: "
            f"the cost lies between {search.lower:.8g} and {search.upper:.8g}"
        )
    lower, upper = float(search.lower), float(search.upper)
    return Solution(lower, upper, search.choices, search.h, search.iterations)
