"""A lower bound on the cost of any controller, even one that knows every request beforehand.

It is the Lagrangian dual of the constraint that requests need slots. docs/systems/autoscale.md has
the proof. Any `credit` that `_feasible` returns gives a true bound. The search only tightens it.
"""

import math
from functools import cached_property

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import ENDED, Dynamics, Totals
from qgym.systems.activation.autoscale.model import AutoscaleModel
from qgym.workload import Deterministic, Distribution, Uniform

# The grid has this many cells in a start-up time, and a request tries this many ahead.
_CELLS_PER_STARTUP, _CELLS_AHEAD, _MOST_CELLS = 4, 24, 1_000_000
# The search prices about this many requests in all, in up to this many rounds.
_MOST_PRICINGS, _MOST_ROUNDS = 4_000_000, 200


def _shortest(time: Distribution | float) -> float:
    """A value that no draw falls below. A controller could cancel the slow starts."""
    if isinstance(time, Deterministic):
        return time.mean
    if isinstance(time, Uniform):
        return time.low
    return 0.0 if isinstance(time, Distribution) else time


def work_bound(system: AutoscaleModel) -> float:
    """The cost rate if replicas were never idle, and no request waited."""
    price, lose = system.replica_cost / system.slots, _price_of_losing(system)
    if lose == math.inf or price == 0:
        return system._rate * system._service * price
    # A request costs its service or its loss, whichever is less.
    size = lose / price * system.speed
    served = float(system.sizes.partial_moment(1, size)) * price / system.speed
    return system._rate * (served + lose * (1 - float(system.sizes.cdf(size))))


def _price_of_losing(system: AutoscaleModel) -> float:
    return math.inf if system.patience is None else system._loss_cost + system.late_cost


def _feasible(credit: np.ndarray, cell: float, startup: float) -> np.ndarray:
    """Credit begins at 0, stays within a start-up time, and grows no faster than time."""
    times = cell * np.arange(len(credit))
    # The price so far must never fall. Raising it mends that, and so does lowering it.
    price = times - credit.clip(0, np.minimum(times, startup))
    raised, lowered = np.maximum.accumulate(price), np.minimum.accumulate(price[::-1])[::-1]
    return times - (raised + lowered) / 2


@compiled
def _place(credit: np.ndarray, time: float, cell: float) -> tuple[int, float]:
    place = min(time / cell, len(credit) - 1.0)
    left = min(int(place), len(credit) - 2)
    return left, place - left


@compiled
def _credit_at(credit: np.ndarray, time: float, cell: float) -> float:
    left, share = _place(credit, time, cell)
    return credit[left] + share * (credit[left + 1] - credit[left])


@compiled(inline=False)
def _cost_from(start: float, wait: float, size: float, credit: np.ndarray, q: Constants) -> float:
    rent = size + _credit_at(credit, start, q.cell) - _credit_at(credit, start + size, q.cell)
    # Rounding may have put a start that is in time just beyond the limit.
    late = wait > q.answer_time * (1 + 1e-9)
    return q.price * rent + q.delay_cost * wait + q.late_cost * late


@compiled
def _total(
    times: np.ndarray, sizes: np.ndarray, credit: np.ndarray, q: Constants, slope: np.ndarray
) -> float:
    """The sum of each request's least cost. Its slope in the credit is added to `slope`."""
    total, steepest = 0.0, 0.0
    for i in range(1, len(credit)):
        steepest = max(steepest, (credit[i] - credit[i - 1]) / q.cell)
    for job in range(len(times)):
        arrival, size = times[job], sizes[job]
        least_rent = q.price * max(size - q.startup, size * (1 - steepest), 0.0)
        best, chosen = _cost_from(arrival, 0.0, size, credit, q), arrival
        cost = _cost_from(arrival + q.answer_time, q.answer_time, size, credit, q)
        if cost < best:
            best, chosen = cost, arrival + q.answer_time
        # The cost is linear between the starts at which the start or the end meets the grid.
        for ahead in range(_CELLS_AHEAD + 1):
            wait = ahead * q.cell
            beyond = least_rent + q.delay_cost * wait + q.late_cost * (wait > q.answer_time)
            if beyond >= best:
                break
            if ahead == _CELLS_AHEAD:
                best, chosen = beyond, -1.0
                break
            for offset in (0.0, size):
                start = (np.floor((arrival + offset) / q.cell) + 1 + ahead) * q.cell - offset
                cost = _cost_from(start, start - arrival, size, credit, q)
                if cost < best:
                    best, chosen = cost, start
        total += min(best, q.lose)
        if best < q.lose and chosen >= 0:
            for time, sign in ((chosen, 1.0), (chosen + size, -1.0)):
                left, share = _place(credit, time, q.cell)
                slope[left] += sign * (1 - share)
                slope[left + 1] += sign * share
    return total


def trace_bound(system: AutoscaleModel) -> float:
    """The least total cost of the trace's requests, by supergradient ascent on the credit."""
    assert system._trace is not None
    times, sizes = system._trace.times * system._stretch, system._trace.sizes / system.speed
    price, lose = system.replica_cost / system.slots, _price_of_losing(system)
    best, startup = float(np.minimum(price * sizes, lose).sum()), _shortest(system.startup)
    # The credit bound assumes contiguous service, which processor sharing does not give.
    if not startup or system.discipline == "ps":
        return best
    span = float(times[-1]) + 2 * startup
    cell = max(startup / _CELLS_PER_STARTUP, span / _MOST_CELLS)
    q = pack(
        cell=cell,
        startup=startup,
        price=price,
        lose=lose,
        delay_cost=system.delay_cost,
        late_cost=system.late_cost,
        answer_time=system.answer_time,
    )
    credit = np.full(math.ceil(span / cell) + 2, startup / 2)
    direction = np.zeros(len(credit))
    rounds = min(_MOST_PRICINGS // (len(times) + len(credit) // 10), _MOST_ROUNDS)
    for done in range(rounds):
        credit, slope = _feasible(credit, cell, startup), np.zeros(len(credit))
        best = max(best, _total(times, sizes, credit, q, slope))
        direction = 0.5 * direction + slope
        stride = 0.5 * min(cell, startup) * (1 - done / rounds)
        credit += stride * np.tanh(direction / (np.sqrt(np.mean(direction**2)) + 1e-300))
    return best


@compiled
def _report(flat: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray) -> int:
    totals = Totals(sums)
    totals.span += p.span
    totals.time += p.span
    totals.cost += p.cost
    return ENDED


@compiled
def _never_asked(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return -1


class Hindsight(AutoscaleModel):
    """A run of one step, which costs the bound. So a drawn trace meets the controllers' draws."""

    @cached_property
    def constants(self) -> Constants:
        if self._trace is None or self._trace.is_streamed:
            return pack(span=1.0, cost=work_bound(self))
        return pack(span=float(self._trace.times[-1] * self._stretch), cost=trace_bound(self))

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(_report)

    @property
    def finite(self) -> bool:
        return True

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        return {}


class Bound(Rule):
    def __init__(self, system: AutoscaleModel) -> None:
        super().__init__(Hindsight(**system.values()), _never_asked, bound=True)
        self.notes.append(
            "with hindsight, and with replicas that can be divided at will"
            if system.finite
            else "the price of the work alone; docs/systems/autoscale.md says when there is more"
        )

    def refusal(self, obs: np.ndarray) -> ValueError:
        return ValueError("this bound is a number and no controller, so it takes no actions")
