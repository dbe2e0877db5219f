"""Rescheduling appointments between fully booked exponential servers.

Hyytiä, Magnússon and Righter, "Controlling Queues with Constant Interarrival Times".
"""

from typing import Annotated, Any, ClassVar

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Need, NonNegative, Positive, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.information import NOTHING, QUEUE_LENGTHS
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import Prediction, Variable
from qgym.systems.dispatching.periodic.model import Periodic
from qgym.systems.dispatching.periodic.slots import Observation, Tally, join
from qgym.theory import gm1


class Appointments(Periodic):
    """In each slot a customer comes for every server, and may be sent to another for a penalty."""

    cost_name: ClassVar[str] = "cost per customer"
    fallback: ClassVar[str] = "jsq"

    service_rates: tuple[Positive, ...] = (1.0, 1.0, 1.0)
    delay: gm1.Delay = "waiting"
    penalty: NonNegative = 5.0

    def check(self) -> None:
        if self._servers < 2:
            raise ValueError("service_rates must list at least two servers")
        super().check()

    @property
    def _batch(self) -> int:
        return self._servers

    def _more_constants(self) -> dict[str, Any]:
        return {"weights": [1.0], "penalty": self.penalty}

    def _more_variables(self) -> list[Variable]:
        return [Variable("booked", self._servers - 1)]

    @staticmethod
    @compiled
    def act(s: np.ndarray, server: int, p: Constants, tally: np.ndarray) -> bool:
        shown, sums = Observation(s, p), Tally(tally, p)
        booked = shown.booked[0]
        join(s, server, 1.0, p, sums)
        sums.cost += p.penalty * (server != booked)
        sums.rescheduled += server != booked
        shown.booked[0] = (booked + 1) % p.batch
        return booked + 1 < p.batch

    @property
    def _highest_load(self) -> float:
        """The load of the slowest server if nobody is moved."""
        return 1 / (self._interval * min(self.service_rates))

    def _can_keep_bookings(self) -> bool:
        return self._highest_load < 1 - 1e-9

    def theory(self) -> list[Prediction]:
        if not self._can_keep_bookings():
            return []
        roots = np.array([gm1.root(rate, self._interval) for rate in self.constants.rates])
        return self._predictions("booked", roots, np.full(self._servers, 1 / self._servers))

    def _allocating(self, table: Any, slopes: Any, penalty: float, stable: bool | None) -> Rule:
        """Place the slot's customers at the least sum of prices and penalties.

        The price of joining n jobs is table[kind, n], and goes on along the slope.
        """
        kinds = len(self.constants.rates)
        table = np.broadcast_to(table, (kinds, np.shape(table)[-1]))
        constants = pack(
            kinds=self.constants.kinds, table=table, slopes=slopes * np.ones(kinds), penalty=penalty
        )
        return Rule(self, _allocate, constants, stable=stable)

    @baseline(needs=NOTHING)
    def booked(self) -> Rule:
        """Nobody is moved."""
        return self._allocating([0.0], 0.0, 1.0, self._can_keep_bookings())

    @baseline(needs=QUEUE_LENGTHS)
    def jsq(self) -> Rule:
        """Level the queues, with the fewest moves."""
        return self.threshold(2)

    @baseline(needs=QUEUE_LENGTHS, gap=range(2, 14))
    def threshold(self, gap: Annotated[int, Need("2 or more", lambda n: n >= 2)] = 3) -> Rule:
        """Move a customer whose queue would end up `gap` or more longer than another."""
        return self._allocating([0.0], 1.0, gap - 1.5, True)

    @baseline(needs=QUEUE_LENGTHS)
    def myopic(self) -> Rule:
        """The least cost for this slot's customers, penalties included."""
        p = self.constants
        slopes = p.holding / p.rates
        table = p.late + slopes[:, None] * (np.arange(p.late.shape[1]) + p.own_service)
        return self._allocating(table, slopes, self.penalty, True if p.holding > 0 else None)

    @baseline(needs=QUEUE_LENGTHS, shown=_can_keep_bookings)
    def fpi(self) -> Rule:
        """One step of policy iteration from `booked`."""
        require_stable("1 / (interval * service rate) < 1 at every server", self._highest_load)
        p, lengths = self.constants, self._lengths()
        table = [
            sum(
                weight * gm1.admission_cost(lengths, rate, p.interval, self.delay, deadline)
                for weight, deadline in self._cost_terms()
            )
            for rate in p.rates
        ]
        slopes = p.holding / (p.rates - 1 / p.interval)
        return self._allocating(table, slopes, self.penalty, True if p.holding > 0 else None)


@compiled
def _price(q: Constants, kind: int, jobs: int) -> float:
    listed = min(jobs, q.table.shape[1] - 1)
    return q.table[kind, listed] + q.slopes[kind] * (jobs - listed)


@compiled
def _allocate(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """Prices rise with the queue, so the customers who are left take the cheapest places.

    A server's next place carries no penalty if its own customer is still to come.
    """
    shown = Observation(obs, p)
    booked = shown.booked[0]
    own = _price(q, q.kinds[booked], shown.jobs[booked])
    limit = own - 1e-12 * abs(own)
    left, cheaper, best, least = p.batch - booked, 0, booked, limit
    for i in range(p.batch):
        if i != booked:
            kind, jobs = q.kinds[i], shown.jobs[i]
            if i > booked:
                cheaper += _price(q, kind, jobs) < limit
                jobs += 1
            price = _price(q, kind, jobs) + q.penalty
            if price < least:
                best, least = i, price
            while cheaper < left and _price(q, kind, jobs) + q.penalty < limit:
                cheaper += 1
                jobs += 1
    return best if cheaper >= left else booked
