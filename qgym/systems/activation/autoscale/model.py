"""The parameters, the observation, the actions and the metrics."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np

from qgym.base.compiler import Constants, pack
from qgym.base.limits import MAX_SERVERS
from qgym.base.settings import Natural, Need, Probability, Servers, checked, require_stable
from qgym.engine.histogram import tail_metrics
from qgym.engine.information import QUEUE_LENGTHS
from qgym.engine.job_log import NO_LOG
from qgym.engine.layout import Layout
from qgym.engine.system import UNBOUNDED, Dynamics, System, Variable
from qgym.engine.time_scales import TimeScales
from qgym.systems.activation.autoscale import pool, requests, step, store
from qgym.systems.activation.autoscale.traffic import DAY, WEEK, Calendar, calendar_of
from qgym.workload import Arrivals, Distribution, Exponential, Periodic, Poisson
from qgym.workload.sampling import DETERMINISTIC
from qgym.workload.traces import Replay, Trace, TraceFile, given_sizes
from qgym.workload.traces.streaming import pack_job_source

Scale = Annotated[float, Need("between 1e-12 and 1e12", lambda x: 1e-12 <= x <= 1e12)]
Amount = Annotated[float, Need("between 0 and 1e12", lambda x: 0 <= x <= 1e12)]
Balancer = Literal["central", "random", "round_robin", "least_request", "least_connections"]

_DEFAULT_RATE, _DEFAULT_SECONDS, _DEFAULT_DOUBLINGS = 8.0, 15.0, 6
# Up to this many replicas, the default action is their number.
_MOST_COUNTED = 200
# The utilisation of the pool that a run begins with.
_FIRST_UTILISATION = 0.7
_FEWEST_PER_INTERVAL = 1e-9
# With this many retries, a queue would outgrow any run before losses held it back.
_FOR_EVER = 100_000
# The controllers' options, in seconds, for which they remember the past.
_WINDOW_OPTIONS = (
    *("window", "down_window", "up_window", "stable_window", "down_period"),
    *("scale_down_delay", "grace", "cooldown", "timeout"),
)


def mean_of(time: Distribution | float) -> float:
    return time.moment(1) if isinstance(time, Distribution) else time


def _code(time: Distribution | float | None) -> np.ndarray:
    if isinstance(time, Distribution):
        return time.code.astype(float)
    return np.zeros(0) if time is None else np.array([DETERMINISTIC, time], float)


class Duration:
    """Reads a parameter that is a number or a distribution, with the error that fits either."""

    @classmethod
    def parse(cls, value: Any, name: str) -> Distribution | float:
        named = isinstance(value, str) and value[:1].isalpha()
        if named or isinstance(value, Distribution | Mapping):
            checked(mean_of(found := Distribution.parse(value, name)), Scale, f"the mean of {name}")
            return found
        return checked(value, Amount, name)


if TYPE_CHECKING:
    Time = Distribution | float
else:
    Time = Duration


class AutoscaleModel(System):
    totals_layout: ClassVar[type[Layout]] = store.AutoscaleTotals
    reveals: ClassVar[str] = QUEUE_LENGTHS
    fallback: ClassVar[str | None] = "fixed"

    arrival_rate: Scale | None = None
    arrivals: Arrivals = Poisson()
    sizes: Distribution = Exponential()
    trace: TraceFile | None = None
    speed: Scale = 1.0
    slots: Servers = 1
    startup: Time = 30.0
    max_replicas: Servers | None = None
    initial_replicas: Natural | None = None
    idle_timeout: Amount | None = None
    unload_when_idle: bool = False
    standby_replicas: Servers = 1
    balancer: Balancer = "central"
    discipline: Literal["fifo", "ps"] = "fifo"
    patience: Time | None = None
    abandonment: Literal["queue", "cancel", "orphan"] = "queue"
    retries: Natural = 0
    redial: Annotated[float, Need("between 0 and 0.99", lambda x: 0 <= x <= 0.99)] | None = None
    backoff: Time = 1.0
    backoff_factor: Annotated[float, Need("between 1 and 10", lambda x: 1 <= x <= 10)] = 2.0
    max_backoff: Scale | None = None
    jitter: Probability = 0.0
    interval: Amount | None = None
    control: Literal["count", "change"] | None = None
    answer_time: Amount = 20.0
    replica_cost: Amount = 1.0
    delay_cost: Amount = 0.1
    late_cost: Amount = 0.0
    loss_cost: Amount | None = None
    # The controllers' options are in seconds, whatever the unit of the other times.
    second: Scale = 1.0

    def check(self) -> None:
        if self.trace is not None:
            for name in ("arrivals", "second"):
                if getattr(self, name) != getattr(AutoscaleModel, name):
                    raise ValueError(f"give {name} or trace, not both")
        if self.patience is None and (self._max_retries or self.abandonment != "queue"):
            raise ValueError(
                "retries, redial and abandonment need patience, or no client ever gives up"
            )
        if self.unload_when_idle and self.idle_timeout is None:
            raise ValueError("unload_when_idle=true needs idle_timeout")
        if mean_of(self.backoff) < 1e-12:
            raise ValueError("backoff must be at least 1e-12")
        if not 1e-15 < self._service < 1e15:
            raise ValueError("the mean size over speed must lie between 1e-15 and 1e15")
        if 0 < self._interval * self._rate < _FEWEST_PER_INTERVAL:
            raise ValueError(
                f"an interval must hold {_FEWEST_PER_INTERVAL} requests on average; "
                "interval=0 decides after every event"
            )
        for name in ("initial_replicas", "standby_replicas"):
            if (getattr(self, name) or 0) > self._most:
                raise ValueError(f"{name} must be at most max_replicas, {self._most:,}")
        self.arrivals.cycle(self._rate, 0.0)
        if not self.finite and self._keeps_all_work:
            condition = "arrival_rate * mean size / (speed * slots) < max_replicas"
            require_stable(condition, self._offered, self._most)

    @cached_property
    def _trace(self) -> Trace | None:
        return None if self.trace is None else self.trace.load(given_sizes(self))

    @cached_property
    def _rate(self) -> float:
        return self.arrival_rate or (self._trace.rate if self._trace else _DEFAULT_RATE)

    @property
    def _stretch(self) -> float:
        return self._trace.rate / self._rate if self._trace else 1.0

    @cached_property
    def _service(self) -> float:
        """The mean service time."""
        return (self._trace.mean_size if self._trace else self.sizes.moment(1)) / self.speed

    @property
    def _offered(self) -> float:
        """The replicas that the mean load would fill."""
        return self._rate * self._service / self.slots

    @property
    def _max_retries(self) -> int:
        """`redial` without `retries` sets no limit."""
        return 0 if self.redial == 0 else self.retries or (_FOR_EVER if self.redial else 0)

    def _compute_mean_attempts(self, timeout_probability: Any) -> Any:
        """The attempts per request under `redial`, if each times out with this probability."""
        retry_probability = (self.redial or 0.0) * timeout_probability
        return (1 - retry_probability ** (self._max_retries + 1)) / (1 - retry_probability)

    @property
    def _keeps_all_work(self) -> bool:
        # Under processor sharing, service begins on arrival at a replica.
        never_queued = self.discipline == "ps" and self.abandonment == "queue"
        never_lost = self.retries >= _FOR_EVER and self.redial is None
        return self.patience is None or self.abandonment == "orphan" or never_lost or never_queued

    @cached_property
    def _most(self) -> int:
        """By default a power of ten, so that similar loads share their actions."""
        if self.max_replicas is not None:
            return self.max_replicas
        steady = self.trace is None and self.arrivals == Poisson()
        room = max(self._offered * (2 if steady else 5), 100)
        return min(10 ** math.ceil(math.log10(room) - 1e-9), MAX_SERVERS)

    @property
    def _interval(self) -> float:
        return _DEFAULT_SECONDS * self.second if self.interval is None else self.interval

    @property
    def _relative(self) -> bool:
        return self.control == "change" or (self.control is None and self._most > _MOST_COUNTED)

    @property
    def _loss_cost(self) -> float:
        # A price below that of serving a request would make it best to serve nobody.
        usual = 2 * self.replica_cost * self._service / self.slots
        return usual if self.loss_cost is None else self.loss_cost

    @cached_property
    def _calendar(self) -> Calendar:
        if self.trace is not None:
            return calendar_of(self.trace, given_sizes(self)).stretched(self._stretch)
        if isinstance(self.arrivals, Periodic):
            return Calendar(self.arrivals.period / self.arrivals.days, self.arrivals.days)
        return Calendar(DAY * self.second, WEEK)

    @property
    def replay(self) -> Replay | None:
        """The trace, and the most replicas that it can meet."""
        if self._trace is None:
            return None
        speed = self.speed * self.slots
        return Replay(self._trace, speed, self._most, self._stretch, resized=True)

    @cached_property
    def constants(self) -> Constants:
        trace, calendar = self._trace, self._calendar
        sizes = _code((trace.drawn_from or trace.mean_size) if trace else self.sizes)
        longest = self.max_backoff and self.max_backoff / mean_of(self.backoff)
        sharing = self.discipline == "ps"
        # A shared processor admits every request, so none waits centrally for a free slot.
        balancer = "least_connections" if sharing and self.balancer == "central" else self.balancer
        return pack(
            periodic=isinstance(self.arrivals, Periodic),
            **pack_job_source(trace, self.arrivals, self._rate, sizes),
            stretch=self._stretch,
            end=trace.span * self._stretch if trace else math.inf,
            speed=self.speed,
            slots=self.slots,
            startup=_code(self.startup),
            max_replicas=self._most,
            idle_timeout=math.inf if self.idle_timeout is None else self.idle_timeout,
            unload_when_idle=self.unload_when_idle,
            standby_replicas=float(self.standby_replicas),
            balancer=pool.BALANCERS.index(balancer),
            sharing=sharing,
            patience=_code(self.patience),
            abandonment=requests.ABANDONMENTS.index(self.abandonment),
            retries=self._max_retries,
            redial=self.redial or 1.0,
            backoff=_code(self.backoff),
            backoff_factor=self.backoff_factor,
            most_growth=longest or 2.0**_DEFAULT_DOUBLINGS,
            jitter=self.jitter,
            interval=self._interval,
            relative=self._relative,
            day=calendar.day,
            days=calendar.days,
            anchor=calendar.anchor,
            answer_time=self.answer_time,
            replica_cost=self.replica_cost,
            delay_cost=self.delay_cost,
            late_cost=self.late_cost,
            loss_cost=self._loss_cost,
            per_unit=1 / self._service,
            initial=-1 if self.initial_replicas is None else self.initial_replicas,
            job_log=NO_LOG,
            pool_times=NO_LOG,
            pool_log=NO_LOG,
        )

    @cached_property
    def observed(self) -> Sequence[Variable]:
        highs: dict[str, float] = {"time_of_day": 1, "utilisation": 1}
        highs["day"] = max(self._calendar.days - 1, 1)
        highs |= dict.fromkeys(("desired", "ready", "starting", "draining"), self._most)
        return [Variable(f.name, highs.get(f.name)) for f in store.Observation.fields]

    @cached_property
    def actions(self) -> Sequence[str]:
        if not self._relative:
            return [*(f"replicas_{count}" for count in range(self._most + 1)), "standby"]
        moves = [f"{n}_or_{share:.0%}" if share else str(n) for n, share in step.MOVES]
        down, up = (f"remove_{m}" for m in reversed(moves)), (f"add_{m}" for m in moves)
        return [*down, "keep", *up, "standby"]

    @property
    def dynamics(self) -> Dynamics:
        return step.DYNAMICS

    @cached_property
    def _first_load(self) -> float:
        """The replicas that the load at the start would fill."""
        offered = self._offered
        if trace := self._trace:
            # The first five minutes, or the first twenty requests if they take longer.
            span = max(300.0, trace.get_arrival_time(min(20, trace.job_count - 1)))
            rate = trace.count_jobs_before(span) / (min(span, trace.span) * self._stretch)
            offered = rate * self._service / self.slots
        return float(offered)

    def _enough_for(self, replicas: float) -> int:
        return min(max(math.ceil(replicas * (1 - 1e-9)), 1), self._most)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        """From given values, the ready replicas and the requests are there at once."""
        s = store.empty_state()
        s.origin, s.arrival_phase = self._calendar.origin, self.arrivals.initial_phase
        if values is None:
            replicas = self.initial_replicas
            s.ready_at_once = self._most if replicas is None else replicas
            if replicas is None:
                # Monitoring shows the load, so each controller can choose its first pool.
                replicas = self._enough_for(self._first_load / _FIRST_UTILISATION)
                s.mean_concurrency = min(self._first_load * self.slots, UNBOUNDED)
                s.utilisation = min(self._first_load / replicas, 1.0)
            s.desired = s.ready = replicas
            return s.flat
        s.flat[: len(values)] = values
        for name in ("desired", "ready", "queued", "in_service"):
            setattr(s, name, np.round(getattr(s, name)))
        store.check_room(s.queued + s.in_service)
        s.ready_at_once, s.present_at_once = s.ready, s.queued + s.in_service
        if self.trace is None:
            s.origin = (np.round(s.day) + s.time_of_day) * self._calendar.day
        return s.flat

    def enlarge(self, states: np.ndarray) -> np.ndarray:
        return store.enlarge(states)

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = store.AutoscaleTotals(totals)
        time, clients = sums.time, sums.served + sums.lost
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "mean_replicas": sums.replica_time / time,
                "mean_wait": sums.waits / clients,
                "mean_sojourn": sums.sojourns / sums.served,
                **tail_metrics(sums.histogram, 1 / self._service),
                "service_level": 1 - sums.late / clients,
                "late_fraction": sums.late / clients,
                "waiting_fraction": sums.delayed / clients,
                "abandoned_fraction": sums.lost / clients,
                "attempts_per_request": sums.attempts / clients,
                "mean_queue": sums.queue_time / time,
                "utilisation": sums.busy_time / (sums.replica_time * self.slots),
                "throughput": sums.served / time,
                "loss_rate": sums.lost / time,
                "start_rate": sums.starts / time,
            }

    @property
    def job_rate(self) -> float:
        return self._rate

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        # Requests must fill the pool, and a controller's longest window must pass.
        window = max(options.get(name) or 0.0 for name in _WINDOW_OPTIONS) * self.second
        startup = max(10 * self._service, window + 2 * mean_of(self.startup)) * self._rate
        load = min(self._offered / self._most, 0.9)
        return TimeScales.from_arrivals(
            self.arrivals,
            self._rate,
            load,
            startup=startup,
            decision_interval=self._interval * self._rate,
        )

    @property
    def congested_state(self) -> np.ndarray | None:
        """A backlog in which every client times out, so that all of them retry."""
        if not self._max_retries or self.patience is None or self.finite:
            return None
        state = store.empty_state()
        state.flat[:] = self.initial_state()
        state.present_at_once = min(math.ceil(10 * self._rate * mean_of(self.patience)) + 100, 1e6)
        return state.flat

    @property
    def jobs_can_block(self) -> bool:
        return self._keeps_all_work and self.discipline == "fifo"

    @property
    def fixed_decision_rate(self) -> bool:
        return self._interval > 0

    @property
    def finite(self) -> bool:
        return self.trace is not None

    def congestion(self, obs: np.ndarray) -> np.ndarray:
        """Clients that back off are hidden, but each of them soon times out again."""
        shown = store.Observation(obs)
        return np.asarray(shown.queued + shown.timeouts * bool(self._max_retries))

    def _with(self, **changes: Any) -> Self:
        """A copy with another interval or platform, for which no trace is read again."""
        other = copy.copy(self)
        known = ("_trace", "_rate", "_service", "_most", "_calendar", "_first_load")
        vars(other).update({name: getattr(self, name) for name in known}, **changes)
        return other
