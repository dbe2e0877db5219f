"""The parameters, the observation and the metrics."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np

from qgym.base.compiler import Constants, pack
from qgym.base.settings import (
    Count,
    Load,
    Need,
    Positive,
    Servers,
    per_item,
    require_stable,
)
from qgym.engine.histogram import COUNT, tail_metrics
from qgym.engine.information import JOB_SIZES
from qgym.engine.job_log import NO_LOG
from qgym.engine.layout import Layout
from qgym.engine.policy_class import Pool
from qgym.engine.system import LARGE_POOL, UNBOUNDED, Dynamics, System, Variable
from qgym.engine.time_scales import TimeScales
from qgym.systems.dispatching.dispatch import deployed, estimates, fifo, jobs, lists, trees
from qgym.systems.dispatching.dispatch.static import ServiceTimes
from qgym.theory.mg1 import NON_PREEMPTIVE, Discipline
from qgym.workload import Arrivals, Distribution, Exponential, Poisson
from qgym.workload.service_times.model import LoggedPool
from qgym.workload.traces import Replay, Trace, TraceFile, given_sizes
from qgym.workload.traces.streaming import pack_job_source

_DEFAULT_LOAD = 0.8
# The clock is set back after this many mean service times.
_HORIZON = 2.0**16
_MOST_OBSERVED = 2_000_000
_MOST_SKILLS = 2000


class DispatchModel(System):
    cost_name: ClassVar[str] = "mean sojourn"
    totals_layout: ClassVar[type[Layout]] = jobs.DispatchTotals
    reveals: ClassVar[str] = JOB_SIZES

    servers: Servers = 2
    speed: tuple[Positive, ...] = (1.0,)
    load: Load | None = None
    arrival_rate: Positive | None = None
    sizes: Distribution = Exponential()
    arrivals: Arrivals = Poisson()
    discipline: Discipline = "fifo"
    queue_specific: bool = False
    # For each type of job, how many times faster than usual each server does it.
    skills: tuple[tuple[Positive, ...], ...] = ((1.0,),)
    mix: tuple[Positive, ...] = (1.0,)
    visible_jobs: Annotated[int, Need("between 1 and 4096", lambda n: 1 <= n <= 4096)] = 16
    episode_jobs: Count | None = None
    trace: TraceFile | None = None
    # The standard deviation of log(estimate / size).
    size_error: Annotated[float, Need("between 0 and 5", lambda x: 0 <= x <= 5)] | None = None
    dispatchers: Count | None = None
    # The jobs that a server runs at full speed at once. None is 1, or the logged back ends' own.
    slots: Servers | None = None

    def check(self) -> None:
        if self.load is not None and self.arrival_rate is not None:
            raise ValueError("give load or arrival_rate, not both")
        if self.trace is not None:
            for name in ("arrivals", "queue_specific"):
                if getattr(self, name) != getattr(DispatchModel, name):
                    raise ValueError(f"give {name} or trace, not both")
            if self.size_error is not None and self.trace.estimate is not None:
                raise ValueError("give size_error or trace.estimate, not both")
            if (pool := self._logged_pool) and self.discipline == DispatchModel.discipline:
                object.__setattr__(self, "discipline", pool.discipline)
        if self._slots > 1 and self.discipline not in ("fifo", "ps"):
            raise ValueError(
                f"slots={self.slots} needs discipline fifo or ps, got {self.discipline}"
            )
        if self.servers * self._dispatchers > _MOST_OBSERVED:
            raise ValueError(f"servers * dispatchers must be at most {_MOST_OBSERVED:,}")
        if self.discipline != "fifo" and self.servers * self.visible_jobs > _MOST_OBSERVED:
            raise ValueError(f"servers * visible_jobs must be at most {_MOST_OBSERVED:,}")
        if self.servers * len(self.skills) > _MOST_OBSERVED:
            raise ValueError(f"servers * job types must be at most {_MOST_OBSERVED:,}")
        if self._varied and np.unique(self._unit_times, axis=1).size > _MOST_SKILLS:
            raise ValueError(f"job types * kinds of server must be at most {_MOST_SKILLS:,}")
        with np.errstate(over="ignore"):
            times = self._mean_size * np.append(self._unit_times, 1.0)
        if not 1e-30 < times.min() <= times.max() < 1e15:
            raise ValueError("mean sizes and mean service times must lie between 1e-30 and 1e15")
        if not 1e-30 < self._load < 1e30:
            raise ValueError(f"the load must lie between 1e-30 and 1e30, got {self._load:.6g}")
        if not self.finite:
            require_stable("load = arrival_rate / capacity < 1", self._load + 1e-15)

    @cached_property
    def _trace(self) -> Trace | None:
        return None if self.trace is None else self.trace.load(given_sizes(self))

    @property
    def _has_logged_sizes(self) -> bool:
        return self._trace is not None and self._trace.drawn_from is None

    @property
    def replay(self) -> Replay | None:
        """The trace, and the servers that it meets."""
        if (trace := self._trace) is None:
            return None
        return Replay(
            trace,
            speed=self._capacity * self._mean_size / self.servers,
            servers=self.servers,
            stretch=trace.rate / self._rate,
            default_speed=self.speed == DispatchModel.speed and not self._varied,
            load_given=self.load is not None,
            slots=self._slots,
        )

    @property
    def _distribution(self) -> Distribution:
        return self.sizes if self._trace is None else self._trace.size_distribution

    @property
    def _dispatchers(self) -> int:
        return self.dispatchers or 1

    @property
    def _logged_pool(self) -> LoggedPool | None:
        """The pool that wrote the trace, unless `slots` or `discipline` describes other servers."""
        if self.slots or self._trace is None or self.discipline not in ("fifo", "ps"):
            return None
        return self._trace.service_model.pool if self._trace.service_model else None

    @cached_property
    def _slots(self) -> int:
        return self._logged_pool.slots if self._logged_pool else self.slots or 1

    @property
    def _estimated(self) -> bool:
        return bool(self.size_error) or getattr(self._trace, "estimates", None) is not None

    @property
    def _informed(self) -> bool:
        """Whether one dispatcher sees every job and its true size."""
        return self._dispatchers == 1 and not self._estimated

    @property
    def jobs_can_block(self) -> bool:
        """Whether short jobs wait for a long one. Under SRPT one that is overdue does the same."""
        return self.discipline in NON_PREEMPTIVE or (self.discipline == "srpt" and self._estimated)

    @cached_property
    def _shown_sizes(self) -> Distribution:
        """The sizes in the order in which the dispatcher sees them."""
        if self.size_error:
            return estimates.with_error(self._distribution, self.size_error)
        if (trace := self._trace) is not None and trace.estimates is not None:
            return estimates.from_log(self._distribution, trace.sizes, trace.estimates)
        return self._distribution

    @cached_property
    def _mean_size(self) -> float:
        return self.sizes.moment(1) if self._trace is None else self._trace.mean_size

    @cached_property
    def _speeds(self) -> np.ndarray:
        return np.array(per_item("speed", self.speed, self.servers))

    @cached_property
    def _skills(self) -> np.ndarray:
        return np.array([per_item("each row of skills", row, self.servers) for row in self.skills])

    @cached_property
    def _mix(self) -> np.ndarray:
        weights = np.array(per_item("mix", self.mix, len(self.skills)))
        return weights / weights.max() / (weights / weights.max()).sum()

    @cached_property
    def _unit_times(self) -> np.ndarray:
        """Time per unit of size, for each type of job at each server."""
        with np.errstate(over="ignore", divide="ignore"):
            return 1 / (self._skills * self._speeds)

    @cached_property
    def _varied(self) -> bool:
        """Whether a job has a size for each server."""
        return self.queue_specific or bool((self._skills != 1).any())

    @cached_property
    def _identical(self) -> bool:
        """Whether a job takes the same time at every server."""
        return not self._varied and bool((self._speeds == self._speeds[0]).all())

    @cached_property
    def _service_times(self) -> ServiceTimes:
        return ServiceTimes(self._distribution, self._mix, self._unit_times, self.queue_specific)

    @cached_property
    def _capacity(self) -> float:
        if self._varied:
            return self._slots * self._service_times.balanced[0]
        return self._slots * float(self._speeds.sum()) / self._mean_size

    @cached_property
    def _rate(self) -> float:
        if self.arrival_rate is not None:
            return self.arrival_rate
        if self.load is None and self._trace is not None:
            return self._trace.rate
        return (self.load or _DEFAULT_LOAD) * self._capacity

    @property
    def _load(self) -> float:
        return self._rate / self._capacity

    @property
    def _engine(self) -> jobs.Engine:
        if not self._informed or self._slots > 1:
            return deployed.ENGINE
        return fifo.SHOWN if self.discipline == "fifo" else lists.LISTS

    @cached_property
    def constants(self) -> Constants:
        trace, servers = self._trace, self.servers
        width = servers if self._varied else 1
        depth = 0 if self.discipline == "fifo" else self.visible_jobs
        unit = float(self.servers * self._slots / self._capacity)
        episode = min(self.episode_jobs or math.inf, trace.job_count if trace else math.inf)
        return pack(
            servers=servers,
            width=width,
            depth=depth,
            initial_depth=depth if self.discipline == "spt_preemptive" else 0,
            tree_size=trees.size_for(servers) * self._engine.has_trees,
            discipline=lists.DISCIPLINES.index(self.discipline),
            varied=self._varied,
            queue_specific=self.queue_specific,
            per_unit=1 / unit,
            slots_per_time=float(min(self._rate, self._capacity)),
            horizon=_HORIZON * unit,
            episode=float(episode),
            stretch=trace.rate / self._rate if trace else 1.0,
            speed=self._speeds if self._engine is not lists.SHARED else np.sort(self._speeds)[::-1],
            skills=np.vstack([self._skills.T[:width], self._mix]),
            **pack_job_source(trace, self.arrivals, self._rate, self.sizes.code),
            job_log=NO_LOG,
            **(self._deployment() if self._engine is deployed.ENGINE else {}),
        )

    def _deployment(self) -> dict[str, Any]:
        """The constants that only `deployed` reads. Wider ones would slow the other engines."""
        logged = getattr(self._trace, "estimates", None)
        return {
            "size_error": self.size_error or 0.0,
            "trace_estimates": np.zeros(0) if logged is None else logged.astype(float),
            "dispatchers": self._dispatchers,
            "decay": 0.0,
            "first_latency": 0.0,
            # Empty for one slot, so that `key` is that of the same system in stored runs.
            "slots": np.array([self._slots] * (self._slots > 1), np.int64),
        }

    @cached_property
    def _observed(self) -> list[Variable]:
        servers, places = range(self.servers), range(self.constants.depth)
        names = [f"backlog_{i}" for i in servers]
        names += [f"size_{i}" for i in servers] if self._varied else ["size"]
        names += [f"jobs_{i}" for i in servers]
        names += [f"remaining_{i}_{j}" for i in servers for j in places]
        if self.discipline == "spt_preemptive":
            names += [f"initial_{i}_{j}" for i in servers for j in places]
        which = [Variable("dispatcher", self._dispatchers - 1)] if self._dispatchers > 1 else []
        return [*map(Variable, names), *which]

    @property
    def observed(self) -> Sequence[Variable]:
        return self._observed

    @cached_property
    def _actions(self) -> list[str]:
        return [f"server_{i}" for i in range(self.servers)]

    @property
    def actions(self) -> Sequence[str]:
        return self._actions

    @property
    def dynamics(self) -> Dynamics:
        return self._engine.dynamics

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        """A backlog counts as at least one job. If no size is given, no job has arrived yet."""
        p = self.constants
        obs = jobs.Observation(np.zeros(len(self.observed)), p)
        if values is not None:
            obs.flat[:] = values
        obs.backlogs = np.where(obs.backlogs > 0, obs.backlogs, obs.remaining.sum(axis=1))
        counts = np.maximum(obs.jobs, np.count_nonzero(obs.remaining, axis=1))
        obs.jobs = np.clip(counts.round(), 1, UNBOUNDED / p.servers) * (obs.backlogs > 0)
        flat = self._engine.start(obs.flat, p)
        hidden = self._engine is deployed.ENGINE
        state = jobs.State(deployed.View(flat, p).queues if hidden else flat, p)
        state.arrival_phase = self.arrivals.initial_phase
        if obs.sizes.any():
            state.stage, state.arrived = jobs.DUE, 1
        return flat

    def enlarge(self, states: np.ndarray) -> np.ndarray:
        return self._engine.enlarge(states, self.constants)

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = jobs.DispatchTotals(totals)
        count, time, busy = sums.span, sums.time, sums.busy
        measures = {
            "mean_sojourn": sums.cost / count,
            "mean_wait": max(sums.cost - busy.sum(), 0.0) / count,
            **tail_metrics(sums.histogram, self.constants.per_unit),
            "mean_jobs": (sums.cost if self.discipline == "fifo" else sums.job_time) / time,
            "throughput": sums.histogram[:, COUNT].sum() / time,
        }
        slot_time = time * self._slots
        if self.servers > jobs.MOST_METERED:
            return {**measures, "utilisation": busy.sum() / (slot_time * self.servers)}
        return measures | {f"utilisation_{i}": busy[i] / slot_time for i in range(self.servers)}

    @property
    def operating_point(self) -> np.ndarray | None:
        """The mean number of servers busy, with work as an exponential size would leave it."""
        if self.servers < LARGE_POOL or self._slots > 1 or self.discipline != "fifo":
            return None
        values = jobs.Observation(np.zeros(len(self.observed)), self.constants)
        busy = np.flatnonzero(np.diff(np.floor(self._load * np.arange(self.servers + 1))))
        residuals = -np.log((np.arange(len(busy)) + 0.5) / len(busy))
        values.backlogs[busy] = residuals * self.servers / self._capacity
        return values.flat

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        # Each queue takes of the order of 1 / (1 - load)^2 jobs to forget that it began empty.
        startup = 2 * self.servers * self._slots / max(1 - self._load, 0.05) ** 2
        return TimeScales.from_arrivals(self.arrivals, self._rate, self._load, startup=startup)

    @property
    def fixed_decision_rate(self) -> bool:
        return True

    @property
    def finite(self) -> bool:
        return self.trace is not None or self.episode_jobs is not None

    @property
    def afterstate_size(self) -> int:
        return self.servers if self._engine is fifo.SHOWN else len(self.observed)

    @property
    def interchangeable(self) -> np.ndarray | None:
        if (self._speeds != self._speeds[0]).any() or (self._skills != self._skills[:, :1]).any():
            return None
        columns = jobs.Observation(np.arange(len(self.observed)), self.constants)
        sizes = [columns.sizes] if self._varied else []
        return np.column_stack(
            [columns.backlogs, *sizes, columns.jobs, columns.remaining, columns.initial]
        )

    @property
    def pool(self) -> Pool:
        columns = jobs.Observation(np.arange(len(self.observed)), self.constants)
        own = [columns.backlogs, *([columns.sizes] if self._varied else [])]
        # Under FIFO a job's sojourn depends on the backlog alone.
        own += [] if self.discipline == "fifo" else [columns.jobs, columns.remaining[:, 0]]
        return Pool(np.column_stack(own), columns.sizes[: int(not self._varied)], self._speeds)

    def _require_single_slot(self, policy: str) -> None:
        if self._slots > 1:
            raise ValueError(f"{policy} needs slots=1, got slots={self._slots}")

    def congestion(self, obs: np.ndarray) -> np.ndarray:
        return jobs.Observation(obs, self.constants).backlogs.sum(axis=1)

    def _on(self, engine: str, **changes: Any) -> "Variant":
        """The same servers and jobs on another engine, with nothing worked out twice."""
        if engine != "deployed" and self._dispatchers > 1:
            changes["dispatchers"] = None
        variant = Variant(**{**self.values(), **changes}, engine=engine)
        known = (
            "_trace",
            "_mean_size",
            "_capacity",
            *(() if changes else ("_observed", "_actions")),
        )
        vars(variant).update({name: getattr(self, name) for name in known})
        return variant


_ENGINES = {
    "backlogs": fifo.BACKLOGS,
    "counts": fifo.COUNTS,
    "blind": fifo.BLIND,
    "on_demand": fifo.ON_DEMAND,
    "backlog_tree": fifo.BACKLOG_TREE,
    "count_tree": fifo.COUNT_TREE,
    "tie_tree": fifo.TIE_TREE,
    "shared": lists.SHARED,
    "deployed": deployed.ENGINE,
}


class Variant(DispatchModel):
    engine: str
    # With a positive `decay`, the dispatchers keep a peak EWMA of each server's latency.
    decay: float = 0.0
    first_latency: float = 0.0

    def check(self) -> None:
        """The system that this one copies has been checked."""

    @property
    def _engine(self) -> jobs.Engine:
        return _ENGINES[self.engine]

    def _deployment(self) -> dict[str, Any]:
        return {**super()._deployment(), "decay": self.decay, "first_latency": self.first_latency}
