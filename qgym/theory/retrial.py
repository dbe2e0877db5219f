"""Closed forms for single-server retrial queues with general service times."""

import math
from functools import cached_property
from typing import Literal

from qgym.base.settings import (
    NonNegative,
    Positive,
    Probability,
    Settings,
    checked,
    per_item,
    require_stable,
)
from qgym.workload import Distribution, Exponential

__all__ = ["PriorityQueue", "TwoWayQueue"]


class TwoWayQueue(Settings):
    """A retrial queue whose idle server makes outgoing calls.

    Morozov and Phung-Duc, "Regenerative Analysis of Two-Way Communication Orbit-Queue with
    General Service Time".

    Args:
        arrival_rate: The rate of incoming calls. One that finds the server busy joins the orbit.
        retrial_rate: The rate of retrials from the orbit.
        outgoing_rates: The rate at which the idle server starts a call of each class.
        service: The distribution of an incoming call's length.
        outgoing_services: That of each class of outgoing call, or one for all.
        retrials: With "constant" the orbit as a whole retries at `retrial_rate`. With "classical"
            each call in it does.

    Examples:
        >>> from qgym.theory import retrial
        >>> retrial.TwoWayQueue(arrival_rate=0.25, retrial_rate=2, outgoing_rates=(0.5,)).idle
        0.5
    """

    arrival_rate: Positive
    retrial_rate: Positive
    outgoing_rates: tuple[NonNegative, ...]
    service: Distribution = Exponential()
    outgoing_services: tuple[Distribution, ...] = (Exponential(),)
    retrials: Literal["constant", "classical"] = "constant"

    def check(self) -> None:
        rho, sigma = self._rho, sum(self._outgoing(1))
        if self.retrials == "classical":
            require_stable("rho = arrival_rate * mean service < 1", rho)
        else:
            condition = "rho + (arrival_rate / retrial_rate) (rho + sigma) < 1"
            require_stable(condition, rho + self.arrival_rate / self.retrial_rate * (rho + sigma))

    @property
    def _rho(self) -> float:
        return self.arrival_rate * self.service.moment(1)

    def _outgoing(self, order: int) -> list[float]:
        times = per_item("outgoing_services", self.outgoing_services, len(self.outgoing_rates))
        pairs = zip(self.outgoing_rates, times, strict=True)
        return [rate * time.moment(order) if rate else 0.0 for rate, time in pairs]

    @property
    def idle(self) -> float:
        """P(the server is idle), (19)."""
        return (1 - self._rho) / (1 + sum(self._outgoing(1)))

    @property
    def outgoing(self) -> list[float]:
        """P(the server is on an outgoing call) for each class, (20)."""
        return [sigma * self.idle for sigma in self._outgoing(1)]

    @property
    def _idle_retrying(self) -> float:
        # Calls leave the orbit as fast as they enter it.
        return self.arrival_rate * (1 - self.idle) / self.retrial_rate

    @property
    def empty(self) -> float:
        """P(the server is idle and the orbit empty), (5). It needs constant retrials."""
        if self.retrials != "constant":
            raise ValueError("the probability of an empty system is known for constant retrials")
        return self.idle - self._idle_retrying

    @property
    def mean_orbit(self) -> float:
        """The mean number of calls in orbit."""
        # Its parts while the server is busy and idle solve two equations: a service starts with
        # the orbit that the idle server left it, and each level is crossed as often up as down.
        rate, rho = self.arrival_rate, self._rho
        residual = (rate * self.service.moment(2) + self.idle * sum(self._outgoing(2))) / 2
        seized = rho + sum(self._outgoing(1))
        ratio = rate / self.retrial_rate if self.retrials == "constant" else 0.0
        busy = (seized * self._idle_retrying + rate * residual) / (1 - rho - seized * ratio)
        return self._idle_retrying + (1 + ratio) * busy


class PriorityQueue(Settings):
    """Blocked customers of class 0 queue; those of class 1 go into an orbit with constant retrials.

    Devos, Walraevens and Bruneel, "A Priority Retrial Queue with Constant Retrial Policy".

    Args:
        arrival_rates: The rate of each of the two classes.
        services: The distribution of each class's service time.
        retrial: The distribution of the time that the orbit takes to retry. None takes no time,
            which gives the ordinary non-preemptive priority queue.

    Examples:
        >>> from qgym.theory import retrial
        >>> from qgym.workload import Exponential
        >>> queue = retrial.PriorityQueue(arrival_rates=(0.25, 0.25), services=(Exponential(),) * 2)
        >>> [round(wait, 4) for wait in queue.mean_waits]
        [0.6667, 1.3333]
    """

    arrival_rates: tuple[Positive, ...]
    services: tuple[Distribution, ...]
    retrial: Distribution | None = None

    def check(self) -> None:
        if len(self.arrival_rates) != 2 or len(self.services) != 2:
            raise ValueError("arrival_rates and services need a value for each of the two classes")
        require_stable("(p1 + p2 / R*(arrival rate)) * load < 1", 1 - self.empty)

    @property
    def _rate(self) -> float:
        return sum(self.arrival_rates)

    def _work(self, order: int) -> float:
        pairs = zip(self.arrival_rates, self.services, strict=True)
        return sum(rate * time.moment(order) for rate, time in pairs)

    def _retrial_transform(self, s: float) -> float:
        return 1.0 if self.retrial is None else self.retrial.transform(s)

    @cached_property
    def _success(self) -> float:
        """The chance that a retrial ends before the next arrival."""
        return self._retrial_transform(self._rate)

    @property
    def _urgent_slack(self) -> float:
        return 1 - self.arrival_rates[0] * self.services[0].moment(1)

    @property
    def empty(self) -> float:
        """P(nobody is in the system), (32)."""
        if self._success == 0:
            return -math.inf
        first, second = self.arrival_rates
        return 1 - (first + second / self._success) / self._rate * self._work(1)

    @property
    def mean_waits(self) -> tuple[float, float]:
        """Each class's mean time until service starts, (51) and (64)."""
        first = self._work(2) / (2 * self._urgent_slack)
        retrying = (1 / self._success - 1) * self._work(1) / self._rate
        return first, (first * (1 - self.empty) / self._work(1) + retrying) / self.empty

    @property
    def mean_queue(self) -> float:
        """The mean number in the queue, (40)."""
        return self.arrival_rates[0] * self.mean_waits[0]

    @property
    def mean_orbit(self) -> float:
        """The mean number in orbit, (41)."""
        return self.arrival_rates[1] * self.mean_waits[1]

    @property
    def mean_idle_orbit(self) -> float:
        """E[number in orbit; the server is idle], (42)."""
        load, rate = self._work(1), self.arrival_rates[1]
        scale = (1 / self._success - 1) * rate / (self._rate * self.empty)
        return scale * (rate * self.mean_waits[0] + load * (1 - load)) if scale else 0.0

    def _busy_periods(self, s: float) -> tuple[float, float]:
        """(52): transforms of a service of each class with the class-0 work that it brings on."""
        from scipy.optimize import brentq

        rate, urgent = self.arrival_rates[0], self.services[0]

        def excess(v: float) -> float:
            return urgent.transform(s + rate * (1 - v)) - v

        first = brentq(excess, 0.0, 1.0, xtol=1e-300, rtol=1e-15) if excess(1.0) < 0 else 1.0
        return first, self.services[1].transform(s + rate * (1 - first))

    def queue_pgf(self, z: float) -> float:
        """E[z^(number in the queue)] for z in [0, 1], (36).

        Args:
            z: The generating function's argument.
        """
        # The queue is first-come first-served, so Little's law holds in distribution.
        return self.queue_wait_transform(self.arrival_rates[0] * (1 - checked(z, Probability, "z")))

    def queue_wait_transform(self, s: float) -> float:
        """E[exp(-s W)] for the wait W of class 0, (50).

        Args:
            s: The transform's argument, zero or more.
        """
        if (s := checked(s, NonNegative, "s")) == 0:
            return 1.0
        pairs = zip(self.arrival_rates, self.services, strict=True)
        first, second = (rate * (1 - time.transform(s)) for rate, time in pairs)
        return ((1 - self._work(1)) * s + second) / (s - first)

    def _orbit_terms(self, z: float) -> tuple[float, float, float, float]:
        """Y(z), A_2(Y(z), z), A(Y(z), z), and the factor that (30), (31) and (37) share."""
        first, second = self.arrival_rates
        y, during_second = self._busy_periods(second * (1 - z))
        during_any = (first * y + second * during_second) / self._rate
        below = z - z * (1 - self._success) * during_any - self._success * during_second
        return y, during_second, during_any, self._success * self._rate * self.empty / below

    def orbit_pgf(self, z: float) -> float:
        """E[z^(number in orbit)] for z in [0, 1], (37).

        Args:
            z: The generating function's argument.
        """
        if (z := checked(z, Probability, "z")) == 1:
            return 1.0
        first, second = self.arrival_rates
        y, _, _, factor = self._orbit_terms(z)
        return (first * (y - 1) + second * (z - 1)) * factor / (second * self._rate)

    def orbit_wait_transform(self, s: float) -> float:
        """E[exp(-s W)] for the wait W of class 1, (63).

        Args:
            s: The transform's argument, zero or more.
        """
        if (s := checked(s, NonNegative, "s")) == 0:
            return 1.0
        (first, second), rate = self.arrival_rates, self._rate
        v1, v2 = self._busy_periods(s)
        ahead = self._retrial_transform(rate + s)
        retrial = (s + rate) * ahead / (s + rate - (1 - ahead) * (first * v1 + second * v2))
        z = v2 * retrial
        y, second_at_y, any_at_y, factor = self._orbit_terms(z)
        a2 = self.services[1].transform(first * (1 - v1) + second * (1 - z))
        # (30) times A_1 - V_1, which cancels its denominator, and (31) times A_2 - V_2.
        behind_first = (1 - (first * v1 + second * a2) / rate) * (z - second_at_y)
        behind_first += (a2 - z) * (1 - any_at_y)
        behind_second = (first * (y - 1) + second * (z - 1)) / rate * (a2 - v2)
        blocked = retrial * factor * (behind_first + behind_second) / (s - second * (1 - z))
        return 1 - self._work(1) + blocked
