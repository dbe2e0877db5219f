"""The system with its heuristics and its bounds, in a Markov form and a job-level form."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from qgym.base.compiler import pack
from qgym.base.limits import TooLargeError
from qgym.base.memo import remembered
from qgym.base.settings import NonNegative, Servers, unknown
from qgym.engine.baselines import baseline
from qgym.engine.information import NOTHING, QUEUE_LENGTHS
from qgym.engine.layout import Layout
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum, Stored
from qgym.engine.policy import Rule
from qgym.engine.system import Dynamics, System, Variable
from qgym.systems.dispatching.delayed_info import declaration, rules, timed
from qgym.systems.dispatching.delayed_info.model import DelayedInfoModel
from qgym.systems.dispatching.round_robin import RoundRobinMemory
from qgym.theory.delayed_info import capacity, wait_queue

Ties = Literal["first", "oldest"]
# Each server multiplies the states by about fifty, so more are beyond the solver.
_MOST_MARKOV_SERVERS = 2


def _windows(system: "DelayedInfo") -> list[int]:
    """Around the number of jobs that a server can finish during one delay."""
    lag = system.service_rate * system.delay
    return sorted({max(1, round(lag * share) + more) for share in (0.5, 1) for more in (0, 1, 2)})


def _has_bound(system: "MarkovDelayedInfo") -> bool:
    return _default_bound(system) is not None


class DelayedInfo(DelayedInfoModel):
    """Poisson arrivals and identical exponential servers, whose completions are reported late."""

    fallback: ClassVar[str | None] = "jsq"

    @classmethod
    def create(cls, /, **values: Any) -> Any:
        """The Markov form where the solver can use it, and the job-level one otherwise."""
        system = super(DelayedInfo, DelayedInfo).create(**values)
        exponential = system.delay > 0 and system.delay_scv == 1 and not system.arrival_delay
        small = system.servers <= _MOST_MARKOV_SERVERS
        return (MarkovDelayedInfo if exponential and small else TimedDelayedInfo)(**system.values())

    def optimum(self, **options: Any) -> Optimum | None:
        """Nothing beats M/M/c, which Wait achieves if the news is not late."""
        for name in options:
            if name not in ("method", "tolerance", "max_states", "cut"):
                raise unknown("solver option for these delays", name, [])
        cost, sojourn = self._predicted(wait_queue(self.servers, self._load, 0.0), "", "instant")
        metrics = {"mean_sojourn": sojourn.value, "mean_jobs": sojourn.value * self.job_rate}
        kind: Any = "bound" if self.delay else "exact"
        return Optimum(self.optimal_rule({}), cost.value, cost.value, cost.value, kind, metrics)

    def optimal_rule(self, stored: Stored) -> Rule:
        rule = self.instant()
        rule.stored = stored
        return rule

    def bound_systems(self) -> list[System]:
        return [self.replace(delay=0.0)]

    def _fewest(self, window: float, backlog: float, ties: Ties, stable: bool = True) -> Rule:
        constants = pack(window=float(window), backlog=float(backlog))
        memory = rules.SendingOrder.length(self.constants) if ties == "oldest" else 0
        return Rule(self, rules.fewest, constants, memory=memory, stable=stable)

    @baseline(needs=QUEUE_LENGTHS)
    def wait(self) -> Rule:
        """Wait: hold every job until a server is known to be free."""
        return self.window(1)

    @baseline(needs=NOTHING)
    def no_wait(self) -> Rule:
        """No-Wait: send every job at once, round-robin."""
        return Rule(
            self, rules.at_once, pack(in_turn=True), memory=RoundRobinMemory.length(), stable=True
        )

    @baseline(needs=NOTHING)
    def random(self) -> Rule:
        """Send every job at once, to a random server."""
        return Rule(self, rules.at_once, pack(in_turn=False), stable=True)

    @baseline(needs=QUEUE_LENGTHS, ties=["first", "oldest"])
    def jsq(self, ties: Ties = "first") -> Rule:
        """Send every job at once, to the server with the fewest unconfirmed jobs."""
        return self._fewest(math.inf, 0, ties)

    @baseline(needs=QUEUE_LENGTHS, shown=False, size=_windows, ties=["first", "oldest"])
    def window(self, size: Servers = 2, ties: Ties = "first") -> Rule:
        """Hold a job until some server has fewer than `size` unconfirmed ones."""
        limit = capacity(self.service_rate * self.delay, size)
        return self._fewest(size, math.inf, ties, self._load < limit * (1 - 1e-10))

    @baseline(needs=QUEUE_LENGTHS, window=_windows, backlog=[0.5, 1.0, 2.0, 4.0, 8.0])
    def threshold(
        self, window: Servers = 1, backlog: NonNegative = 1.0, ties: Ties = "oldest"
    ) -> Rule:
        """A window that grows by one for every `backlog` jobs held behind the next one."""
        return self._fewest(window, backlog, ties)

    @baseline(needs=QUEUE_LENGTHS, shown=False)
    def instant(self) -> Rule:
        """Wait, with no delay in the news of completions: a bound."""
        rule = (self.replace(delay=0.0) if self.delay else self).wait()
        rule.bound = self.delay > 0
        return rule


class TimedDelayedInfo(DelayedInfo):
    """Delays of any shape, and any number of servers, simulated job by job."""

    totals_layout: ClassVar[type[Layout]] = timed.TimedTotals

    @property
    def observed(self) -> Sequence[Variable]:
        return self._known

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = timed.TimedTotals(totals, self.constants)
        return self.summarise(dict(zip(self.measures, sums.measures / sums.span, strict=True)))

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(timed.step, declaration.allowed, timed.after)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        return timed.initial_state(self.constants, self._on_the_way, values)


class MarkovDelayedInfo(DelayedInfo, MarkovSystem):
    """Exponential delays. The news on its way from each server is hidden."""

    _hiding: ClassVar[bool] = True

    rates = staticmethod(declaration.rates)
    fire = staticmethod(declaration.fire)
    act = staticmethod(declaration.act)
    accrue = staticmethod(declaration.accrue)
    allowed = staticmethod(declaration.allowed)

    @property
    def variables(self) -> Sequence[Variable]:
        news = (Variable(f"news_{i}", hidden=self._hiding, cut=5) for i in range(self.servers))
        return [*self._known, *self._recalled, *news]

    @property
    def events(self) -> Sequence[str]:
        servers = range(self.servers)
        return ["arrival"] + [f"{kind}_{i}" for kind in ("completion", "news") for i in servers]

    @property
    def rate_bounds(self) -> Sequence[float]:
        return [self.job_rate] + [self.service_rate] * self.servers + [0.0] * self.servers

    @property
    def accuracy(self) -> dict[str, Any]:
        return {"tolerance": 1e-5, "max_states": 200_000}

    def check_state(self, s: np.ndarray) -> None:
        given = declaration.Variables(s, self.constants)
        if (given.news > given.unconfirmed).any():
            raise ValueError("state: a server cannot have more news than unconfirmed jobs")

    def revealed(self) -> Any:
        return RevealedDelayedInfo(**self.values())

    def bound_systems(self) -> list[System]:
        return [LaggedDelayedInfo(**self.values())]

    def optimum(self, **options: Any) -> Optimum | None:
        """The bound that knows the state one decision late, or M/M/c if that is too large."""
        if options.get("discount"):
            return None
        return _lagged_bound(self, **options) if options else _default_bound(self)

    @property
    def _guide(self) -> Rule:
        return self.threshold(1 + round(self.service_rate * self.delay), ties="first")

    @baseline(needs=QUEUE_LENGTHS, shown=_has_bound)
    def improved(self) -> Rule:
        """A table of observations, from policy iteration on `threshold`."""
        from qgym.systems.dispatching.delayed_info.bounds import improved_table

        if (bound := _default_bound(self)) is None:
            raise TooLargeError("the policy 'improved' needs too many states here")
        cut = bound.details["cut"]
        return improved_table(self, self._guide, tuple(cut[v.name] for v in self.variables))


class RevealedDelayedInfo(MarkovDelayedInfo):
    """The controller decides at the same moments, but then sees which jobs have finished."""

    _hiding: ClassVar[bool] = False

    def optimum(self, **options: Any) -> None:
        return None


class LaggedDelayedInfo(MarkovDelayedInfo):
    """The controller also sees the whole state that its last decision left."""

    @property
    def _recalled(self) -> list[Variable]:
        variables = MarkovDelayedInfo(**self.values()).variables
        return [Variable(f"earlier_{v.name}", cut=v.cut) for v in variables]


def _lagged_bound(system: MarkovDelayedInfo, **options: Any) -> Optimum:
    from qgym.solvers.truncation import Accuracy
    from qgym.systems.dispatching.delayed_info.bounds import lagged_bound

    # A bound needs fewer digits than a policy's cost, and each costs many states.
    accuracy = Accuracy.create(**{**system.accuracy, "tolerance": 1e-4, **options})
    if accuracy.method != "policy_iteration":
        raise ValueError("the bound of delayed_info needs method 'policy_iteration'")
    return lagged_bound(system, LaggedDelayedInfo(**system.values()), system._guide, accuracy)


@remembered(maxsize=4)
def _default_bound(system: MarkovDelayedInfo) -> Optimum | None:
    try:
        return _lagged_bound(system)
    except TooLargeError:
        return None
