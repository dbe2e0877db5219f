"""One server that chooses, whenever it runs dry, how long to stay awake."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.base.settings import Need, NonNegative, Positive, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.job_log import NO_LOG
from qgym.engine.layout import Layout
from qgym.engine.optimum import Optimum, Stored, stored_array
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import DECIDE, WAITING, Dynamics, Prediction, Variable
from qgym.engine.tally import measures_of
from qgym.engine.time_scales import TimeScales
from qgym.systems.sleep import idle_cycle
from qgym.systems.sleep.costs import SleepTally, Weighted
from qgym.systems.sleep.idle_cycle import Afterstate, CycleTotals, Observation, State
from qgym.workload import Arrivals, Distribution, Exponential, MarkovModulated, Poisson
from qgym.workload.traces import Replay, Trace, TraceFile, given_sizes

# The default timeouts, in break-even times.
_MULTIPLES = [2.0**k for k in range(-4, 4)]
_MOST = 1000
_MOST_HELD_UP = 1_000_000


class IdleTimeout(Weighted):
    """A FIFO server that sleeps when its timeout runs out, and is woken by the next job."""

    fallback: ClassVar[str] = "adaptive"
    totals_layout: ClassVar[type[Layout]] = CycleTotals

    arrival_rate: Positive = 1.0
    arrivals: Arrivals = MarkovModulated()
    sizes: Distribution = Exponential()
    trace: TraceFile | None = None
    speed: Positive = 10.0
    wake_delay: NonNegative = 0.5
    wake_energy: NonNegative = 10.0
    busy_power: NonNegative = 20.0
    idle_power: NonNegative = 14.0
    sleep_power: NonNegative = 1.0
    timeouts: (
        Annotated[tuple[NonNegative, ...], Need(f"{_MOST} or fewer", lambda t: len(t) <= _MOST)]
        | None
    ) = None
    history: Annotated[int, Need(f"between 1 and {_MOST}", lambda n: 1 <= n <= _MOST)] = 4

    def check(self) -> None:
        if not self.sleep_power <= self.idle_power <= self.busy_power:
            raise ValueError("powers must satisfy sleep_power <= idle_power <= busy_power")
        if self._jobs is None:
            require_stable("load = arrival_rate * mean size / speed < 1", self._load)
            # Idle periods are observed, and must stay far below the space's bound.
            if not 1e-15 < self.arrival_rate < 1e30:
                raise ValueError("arrival_rate must lie between 1e-15 and 1e30")
            if self.arrival_rate * self.wake_delay > _MOST_HELD_UP:
                raise ValueError(f"arrival_rate * wake_delay must be at most {_MOST_HELD_UP:,}")
            return
        for name in ("arrival_rate", "arrivals"):
            if getattr(self, name) != getattr(IdleTimeout, name):
                raise ValueError(f"give trace or {name}, not both")

    @cached_property
    def _jobs(self) -> Trace | None:
        return None if self.trace is None else self.trace.load(given_sizes(self))

    @property
    def replay(self) -> Replay | None:
        """The trace, and the server that it meets."""
        if self._jobs is None:
            return None
        return Replay(self._jobs, self.speed, default_speed=self.speed == IdleTimeout.speed)

    @property
    def job_rate(self) -> float:
        return self.arrival_rate if self._jobs is None else self._jobs.rate

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        return TimeScales.from_arrivals(self.arrivals, self.arrival_rate, self._load)

    @property
    def finite(self) -> bool:
        return self.trace is not None

    @property
    def _load(self) -> float:
        size = self.sizes.moment(1) if self._jobs is None else self._jobs.mean_size
        return self.job_rate * size / self.speed

    @property
    def _prices(self) -> Constants:
        """The cost of idling for unit time, and of a wake-up: its own, and for each job held up."""
        energy = self.wake_energy + self.wake_delay * (self.busy_power - self.idle_power)
        return pack(
            idling=self.energy_weight * (self.idle_power - self.sleep_power),
            waking=self.energy_weight * energy + self.switch_weight,
            delaying=self.delay_weight * self.wake_delay,
        )

    @property
    def _break_even(self) -> float:
        """The idle time that costs as much as a wake-up would under Poisson arrivals."""
        idling, waking, delaying = self._prices
        if idling == 0 or self._load >= 1:
            return math.inf
        held_up = (1 + self.job_rate * self.wake_delay / 2) / (1 - self._load)
        return (waking + delaying * held_up) / idling

    @cached_property
    def constants(self) -> Constants:
        scale = self._break_even if 0 < self._break_even < math.inf else 1 / self.job_rate
        timeouts = self.timeouts or [scale * multiple for multiple in _MULTIPLES]
        gaps, sizes, horizon = np.zeros(0), np.zeros(0), 0.0
        if (jobs := self._jobs) is not None:
            gaps, sizes = np.diff(jobs.times, prepend=0.0), jobs.sizes / self.speed
            # No policy finishes more than one wake-up later than a server that is always on.
            horizon = _departures(jobs.times, sizes)[-1] + self.wake_delay
        numbers = {name: x for name, x in self.values().items() if isinstance(x, float)}
        return pack(
            **numbers,
            arrivals=self.arrivals.code(self.arrival_rate),
            sizes=self.sizes.scaled(1 / self.speed).code,
            timeouts=np.unique([0.0, *timeouts, math.inf]),
            time_scale=scale,
            trace_gaps=gaps,
            trace_sizes=sizes,
            horizon=horizon,
            history=self.history,
            job_log=NO_LOG,
        )

    @property
    def observed(self) -> Sequence[Variable]:
        idle = [Variable(f"idle_{i}") for i in range(self.history)]
        return [Variable("last_jobs"), Variable("since_arrival"), *idle]

    @property
    def actions(self) -> Sequence[str]:
        return [f"timeout_{i}" for i in range(len(self.constants.timeouts) - 1)] + ["never"]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(idle_cycle.step, after=idle_cycle.after)

    @property
    def afterstate_size(self) -> int:
        return Afterstate.length(self.constants)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        s = State.zeros(self.constants)
        s.status, s.phase = WAITING, self.arrivals.initial_phase
        if values is not None:
            s.flat[: len(values)], s.status, s.coming_idle = values, DECIDE, -1.0
        return s.flat

    def congestion(self, obs: np.ndarray) -> np.ndarray:
        # The queue is empty at every decision, and no timeout can make it unstable.
        return np.zeros(len(obs))

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = CycleTotals(totals)
        means = {name: getattr(sums, name) / sums.span for name in measures_of(SleepTally)}
        return {"mean_sojourn": means["mean_jobs"] / means["throughput"], **means}

    @property
    def _infinite(self) -> bool:
        return not self.finite and math.isinf(self.sizes.moment(2))

    @property
    def _memoryless(self) -> bool:
        return not self.finite and isinstance(self.arrivals, Poisson)

    def _under_poisson(self, timeout: float) -> dict[str, float]:
        """M/G/1 with a set-up time that an idle period longer than `timeout` brings on."""
        rate, load, delay = self.arrival_rate, self._load, self.wake_delay
        slept = math.exp(-rate * timeout)
        wakeups = slept * (1 - load) / (1 / rate + slept * delay)
        wait = rate * self.sizes.moment(2) / self.speed**2 / (2 * (1 - load))
        wait += slept * delay * (1 + rate * delay / 2) / (1 + slept * rate * delay)
        asleep, active = wakeups / rate, load + wakeups * delay
        power = active * self.busy_power + asleep * self.sleep_power + wakeups * self.wake_energy
        return {
            "mean_sojourn": wait + load / rate,
            "mean_jobs": rate * wait + load,
            "mean_power": power + (1 - active - asleep) * self.idle_power,
            "wakeup_rate": wakeups,
            "sleep_fraction": asleep,
        }

    def theory(self) -> list[Prediction]:
        if (jobs := self._jobs) is not None:
            if jobs.reading.drawn:
                return []
            sojourn = (_departures(jobs.times, jobs.sizes / self.speed) - jobs.times).mean()
            return [Prediction("mean_sojourn", sojourn, "Lindley's recursion", "always_on")]
        if not self._memoryless:
            power = self.idle_power + self._load * (self.busy_power - self.idle_power)
            values = {"utilisation": self._load, "mean_power": power}
            return self._predictions(values, "flow balance", "always_on")
        timers = {"always_on": math.inf, "sleep_at_once": 0.0, "break_even": self._break_even}
        return [
            prediction
            for name, timeout in timers.items()
            for prediction in self._predictions(self._under_poisson(timeout), "M/G/1/setup", name)
        ]

    def optimum(self, **options: Any) -> Optimum | None:
        """Under Poisson arrivals the past tells nothing, so one timeout is best at all times."""
        if not self._memoryless or self._infinite:
            return None
        if options:
            raise ValueError(f"this optimum is a closed form and takes no {', '.join(options)}")
        best = min(0.0, math.inf, key=lambda t: self._cost(self._under_poisson(t)))
        values = self._under_poisson(best)
        cost = self._cost(values)
        return Optimum(self.optimal_rule({"sleeps": best == 0}), cost, cost, cost, metrics=values)

    def optimal_rule(self, stored: Stored) -> Rule:
        rule = self._timer(0.0 if stored_array(stored, "sleeps") else math.inf)
        rule.stored = stored
        return rule

    def _rule(self, choose: Kernel, constants: Constants, **traits: Any) -> Rule:
        return Rule(self, choose, constants, stable=True, infinite=self._infinite, **traits)

    def _timer(self, timeout: float) -> Rule:
        for action in np.flatnonzero(np.isclose(self.constants.timeouts, timeout, 1e-9, 0))[:1]:
            return self._rule(_always, pack(action=action))
        return _UnlistedTimeout(self, timeout)

    def _finite_timeouts(self) -> list[float]:
        return self.constants.timeouts[:-1].tolist()

    @baseline()
    def always_on(self) -> Rule:
        """Never sleep."""
        return self._timer(math.inf)

    @baseline()
    def sleep_at_once(self) -> Rule:
        """A timeout of zero."""
        return self._timer(0.0)

    @baseline(timeout=_finite_timeouts)
    def fixed(self, timeout: NonNegative | None = None) -> Rule:
        """The same timeout every time; by default the middle one of `timeouts`."""
        listed = self._finite_timeouts()
        return self._timer(listed[len(listed) // 2] if timeout is None else timeout)

    @baseline()
    def break_even(self) -> Rule:
        """Stay awake until idling has cost as much as a wake-up."""
        return self._timer(self._break_even)

    @baseline(memory=[1.0, 2.0, 4.0, 8.0, 16.0, 64.0, 256.0, 1024.0])
    def adaptive(self, memory: Annotated[float, Need("1 or more", lambda x: x >= 1)] = 2.0) -> Rule:
        """The timeout that would have cost least over about the last `memory` idle periods."""
        constants = pack(prices=self._prices, kept=1 - 1 / memory)
        return self._rule(_least_recent_cost, constants, memory=len(self.actions))

    @baseline()
    def clairvoyant(self) -> Rule:
        """A lower bound: it knows each idle period, and how many jobs a wake-up would hold up."""
        variant = _InHindsight(**self.values())
        return variant._rule(_with_hindsight, self._prices, bound=True)


def _departures(arrivals: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """When each job leaves a FIFO server that is always on."""
    work = durations.cumsum()
    return work + np.maximum.accumulate(arrivals - (work - durations))


class _InHindsight(IdleTimeout):
    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(idle_cycle.step_in_hindsight)


class _UnlistedTimeout(Rule):
    """A timer that is not among the actions. It is scored on a variant that has it."""

    def __init__(self, system: IdleTimeout, timeout: float) -> None:
        equivalent = system.replace(timeouts=[timeout])._timer(timeout)
        super().__init__(
            system,
            _always,
            pack(action=-1),
            stable=True,
            infinite=equivalent.infinite,
            equivalent=equivalent,
        )
        self._timeout = timeout

    def refusal(self, obs: np.ndarray) -> ValueError:
        return ValueError(f"the timeout {self._timeout} is not an action; add it to timeouts")

    def decide(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        raise self.refusal(obs)


@compiled
def _always(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return q.action


@compiled
def _least_recent_cost(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s, costs = Observation(obs, p), turn.memory
    idle, wakeup = s.idle[0], q.prices.waking + q.prices.delaying * s.last_jobs
    best = 0
    for action in range(len(costs)):
        timeout = p.timeouts[action]
        cost = q.prices.idling * min(idle, timeout) + wakeup * (idle > timeout)
        costs[action] = q.kept * costs[action] + cost
        best = action if costs[action] < costs[best] else best
    return best


@compiled
def _with_hindsight(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = Observation(obs, p)
    return 0 if q.idling * s.idle[0] > q.waking + q.delaying * s.last_jobs else 1
