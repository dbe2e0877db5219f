"""One server, two classes, and for each class a queue and an orbit with constant retrials.

Devos, Walraevens and Bruneel, "A Priority Retrial Queue with Constant Retrial Policy".

Phase-type times drive the events of `priority_events` as a Markov system, and any other times as
a job-level one.
"""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import TooLargeError
from qgym.base.settings import Natural, Positive, Probability, per_item, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.engine.policy import MIXED, Rule, Turn
from qgym.engine.system import Dynamics, Prediction, System, Totals, Variable
from qgym.engine.table import Table
from qgym.solvers.protocols import revealed
from qgym.systems.retrial import priority_events
from qgym.systems.retrial.phases import PHASED, in_series
from qgym.systems.retrial.priority_events import (
    BLOCKED,
    FREED,
    IDLE,
    LINES,
    MEASURES,
    ORBIT_0,
    ORBIT_1,
    QUEUE_0,
    QUEUE_1,
    RETRYING,
    SERVING,
    UNDRAWN,
    Observation,
    PhasedState,
    RetrialTally,
    TimedState,
    TimedTotals,
)
from qgym.theory.retrial import PriorityQueue
from qgym.workload import Distribution, Erlang, Exponential
from qgym.workload.sampling import stack_codes

# The Markov events that follow the two classes' arrivals.
_FINISH, _ADVANCE = 2, 3


class PriorityRetrial(System):
    """A blocked customer joins a queue, or an orbit from which a retrial must fetch them."""

    fallback: ClassVar[str] = "no_orbit"

    arrival_rates: tuple[Positive, ...] = (0.35, 0.175)
    services: tuple[Distribution, ...] = (Exponential(mean=1.0), Exponential(mean=2.0))
    retrial: Distribution = Erlang(mean=2 / 3, phases=2)
    queue_costs: tuple[Positive, ...] = (4.0, 3.0)
    orbit_costs: tuple[Positive, ...] = (1.0,)
    may_orbit: tuple[bool, ...] = (False, True)
    show_phases: bool = False

    @classmethod
    def create(cls, /, **values: Any) -> Any:
        timed = super(PriorityRetrial, _Timed).create(**values)
        phased = all(isinstance(time, PHASED) for time in timed._times)
        if timed.show_phases and not phased:
            raise ValueError("show_phases needs phase-type service and retrial times")
        return _Phased(**timed.values()) if phased else timed

    def check(self) -> None:
        for name in ("arrival_rates", "services", "queue_costs", "orbit_costs", "may_orbit"):
            self._both(name)
        pairs = zip(self._both("arrival_rates"), self._both("services"), strict=True)
        load = sum(rate * time.moment(1) for rate, time in pairs)
        require_stable("load = sum(arrival rate * mean service) < 1", load)

    def _both(self, name: str) -> tuple[Any, ...]:
        return per_item(name, getattr(self, name), 2)

    @property
    def _times(self) -> tuple[Distribution, ...]:
        """How long each value of `server` but idle lasts."""
        return *self._both("services"), self.retrial, self.retrial

    def _packed(self, **timing: Any) -> Constants:
        return pack(
            arrival_rate=sum(self._both("arrival_rates")),
            arrival_rates=self._both("arrival_rates"),
            costs=self._both("queue_costs") + self._both("orbit_costs"),
            may_orbit=self._both("may_orbit"),
            **timing,
        )

    @property
    def _visible(self) -> list[Variable]:
        lines = [Variable(line, cut=cut) for line, cut in zip(LINES, (12, 6, 6, 40), strict=True)]
        return [*lines, Variable("server", RETRYING + 1), Variable("event", BLOCKED + 1)]

    @property
    def actions(self) -> Sequence[str]:
        return LINES

    @property
    def job_rate(self) -> float:
        return self.constants.arrival_rate

    def check_state(self, state: np.ndarray) -> None:
        s = Observation(state)
        serving, waiting = SERVING <= s.server < RETRYING, s.lines.any()
        if s.server >= RETRYING and not s.lines[ORBIT_0 + s.server - RETRYING]:
            raise ValueError("state: the server awaits a retrial from an empty orbit")
        if (s.event == FREED) != (s.server == IDLE and waiting):
            raise ValueError("state: event is 1 exactly if the server is idle and customers wait")
        if s.event >= BLOCKED and not serving:
            raise ValueError("state: a customer is blocked only while another is in service")

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        p = self.constants
        waiting = [means[f"mean_queue_{c}"] + means[f"mean_orbit_{c}"] for c in range(2)]
        busy = means["busy_0"] + means["busy_1"]
        return {
            "mean_sojourn": (sum(waiting) + busy) / p.arrival_rate,
            **{f"mean_wait_{c}": waiting[c] / p.arrival_rates[c] for c in range(2)},
            "utilisation": busy,
            **means,
        }

    def _papers_queue(self, retrial: Distribution | None) -> PriorityQueue | None:
        """The paper's queue with this retrial time, unless it is unstable."""
        with suppress(ValueError):
            rates, services = self._both("arrival_rates"), self._both("services")
            return PriorityQueue(arrival_rates=rates, services=services, retrial=retrial)
        return None

    def theory(self) -> list[Prediction]:
        p, predictions = self.constants, []
        cases = [("priority", self.retrial, ORBIT_1)] if p.may_orbit[1] else []
        for policy, retrial, line in [*cases, ("no_orbit", None, QUEUE_1)]:
            if (queue := self._papers_queue(retrial)) is None:
                continue
            cost = p.costs[QUEUE_0] * queue.mean_queue + p.costs[line] * queue.mean_orbit
            rows = [
                ("cost", cost, "(40), (41)"),
                ("empty_fraction", queue.empty, "(32)"),
                ("mean_queue_0", queue.mean_queue, "(40)"),
                (f"mean_{LINES[line]}", queue.mean_orbit, "(41)"),
                ("mean_wait_0", queue.mean_waits[0], "(51)"),
                ("mean_wait_1", queue.mean_waits[1], "(64)"),
                *([("mean_idle_orbit", queue.mean_idle_orbit, "(42)")] if retrial else []),
            ]
            predictions += [Prediction(*row, policy) for row in rows]
        return predictions

    def _ranking(self, share: float, queue: float, stable: bool | None) -> Rule:
        infinite = any(time.moment(2) == np.inf for time in self._both("services"))
        options = pack(share=share, queue=queue)
        return Rule(self, _by_rank, options, stable=stable, infinite=infinite)

    def _orbit_is_stable(self, share: float) -> bool:
        """Whether the orbit drains if `share` of the blocked class-1 customers join the queue."""
        p, success = self.constants, self.retrial.transform(self.constants.arrival_rate)
        load = p.arrival_rates @ [time.moment(1) for time in self._both("services")]
        # The server must be idle, for (1 / R* - 1) / rate on average, to fetch each customer.
        sent = p.arrival_rates[1] * load * (1 - share) * p.may_orbit[1]
        return bool(sent == 0 or sent * (1 - success) < success * p.arrival_rate * (1 - load))

    @baseline(share=[i / 10 for i in range(11)])
    def priority(self, share: Probability = 0.0) -> Rule:
        """The paper's strategy: class 0 queues and goes first; class 1 orbits, but for a share."""
        return self._ranking(share, 0.0, self._orbit_is_stable(share))

    @baseline(queue=range(8))
    def threshold(self, queue: Natural = 1) -> Rule:
        """As `priority`, but class 1 joins the queue if fewer than `queue` customers are in it."""
        stable = self._orbit_is_stable(0.0)
        return self._ranking(0.0, float(queue), stable if stable or queue == 0 else None)

    @baseline()
    def no_orbit(self) -> Rule:
        """Everyone queues and class 0 goes first: the ordinary non-preemptive priority queue."""
        return self._ranking(1.0, 0.0, True)


@compiled
def _by_rank(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = Observation(obs)
    if s.event == FREED:
        line = QUEUE_0
        while line < ORBIT_1 and s.lines[line] == 0:
            line += 1
        return line
    if s.event != BLOCKED + 1:
        return QUEUE_0
    if s.lines[QUEUE_0] + s.lines[QUEUE_1] < q.queue or not p.may_orbit[1]:
        return QUEUE_1
    turn.weights[QUEUE_0] = turn.weights[ORBIT_0] = 0.0
    turn.weights[QUEUE_1], turn.weights[ORBIT_1] = q.share, 1 - q.share
    return MIXED


class _Phased(PriorityRetrial, MarkovSystem):
    allowed = staticmethod(priority_events.allowed)
    act = staticmethod(priority_events.act)
    accrue = staticmethod(priority_events.accrue)

    @cached_property
    def constants(self) -> Constants:
        series = [in_series(time) for time in self._times]
        table = np.zeros((2, 1 + len(series), max(2, *(len(s.finish) for s in series))))
        for activity, phases in enumerate(series, SERVING):
            table[:, activity, : len(phases.finish)] = phases
        return self._packed(finish=table[0], advance=table[1])

    @property
    def variables(self) -> Sequence[Variable]:
        advance = self.constants.advance
        # No decision falls due during a retrial, so only a service's phase needs hiding.
        hidden = bool(advance[:RETRYING].any()) and not self.show_phases
        return [*self._visible, Variable("phase", advance.shape[1] - 1, hidden=hidden)]

    @property
    def events(self) -> Sequence[str]:
        return ["arrival_0", "arrival_1", "finish", "advance"]

    @property
    def measures(self) -> Sequence[str]:
        return MEASURES

    @property
    def rate_bounds(self) -> Sequence[float]:
        p = self.constants
        return [*p.arrival_rates, p.finish[:RETRYING].max(), p.advance[:RETRYING].max()]

    def revealed(self) -> Self:
        return self.replace(show_phases=True) if any(v.hidden for v in self.variables) else self

    def check_state(self, state: np.ndarray) -> None:
        s = PhasedState(state)
        super().check_state(state)
        if s.phase and not self.constants.advance[s.server, s.phase - 1]:
            raise ValueError(f"state: what the server is doing has no phase {s.phase}")

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = PhasedState(state)
        out[0], out[1] = p.arrival_rates[0], p.arrival_rates[1]
        out[_FINISH] = p.finish[s.server, s.phase]
        out[_ADVANCE] = p.advance[s.server, s.phase]

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = PhasedState(state), RetrialTally(sums)
        if event == _ADVANCE:
            s.phase += 1
            return False
        if event == _FINISH or not priority_events.is_serving(s):
            s.phase = 0
        return (
            priority_events.finish(s, p, tally)
            if event == _FINISH
            else priority_events.arrive(s, event, p)
        )


class _Timed(PriorityRetrial):
    totals_layout: ClassVar[type[Layout]] = TimedTotals
    whole_observations: ClassVar[bool] = True

    @cached_property
    def constants(self) -> Constants:
        return self._packed(codes=stack_codes([time.code for time in self._times]))

    @property
    def observed(self) -> Sequence[Variable]:
        return self._visible

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(priority_events.step, priority_events.allowed, priority_events.after)

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        means = totals[Totals.length() :] / Totals(totals).span
        return self.summarise(dict(zip(MEASURES, means, strict=True)))

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        s = TimedState.zeros()
        s.until_finish = s.until_arrival = UNDRAWN
        if values is not None:
            if (values % 1).any():
                raise ValueError(f"state must hold whole numbers, got {values.tolist()}")
            s.flat[: len(values)] = values
            self.check_state(s.flat)
        return s.flat

    def _memoryless(self) -> Any:
        rate = self.constants.arrival_rate
        odds = max(1 / max(self.retrial.transform(rate), 1e-12) - 1, 1e-12)
        return self.replace(retrial=Exponential(mean=odds / rate))

    def bound_systems(self) -> list[System]:
        return [revealed(self._memoryless())]

    def optimum(self, **options: Any) -> Optimum:
        """Solve the system with an exponential retrial time in place of this one.

        No decision falls due during a retrial, and its mean length depends only on its chance of
        ending before the next arrival. So any time with that chance gives the same averages.
        """
        from qgym.solvers.exact import find_optimum

        if not all(isinstance(time, PHASED) for time in self._both("services")):
            raise TooLargeError("the optimum of priority_retrial needs phase-type service times")
        if options.get("discount"):
            raise ValueError("a discounted optimum needs phase-type retrial times")
        optimum = find_optimum(self._memoryless(), **options)
        if optimum.kind == "bound":
            return optimum
        table = optimum.policy
        assert isinstance(table, Table)
        policy = Table(self, table.observations[:, : Observation.length()], table.actions)
        return dataclasses.replace(optimum, policy=policy)
