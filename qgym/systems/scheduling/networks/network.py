"""`network`: any multiclass queueing network, in which each server chooses for itself.

For compiled rules: `choices.py` has the layout of the observation, `waiting` and `may_idle`.
`constants` lists each server's activities in compressed rows (`first`, `job_class`, `rate`), and
`matrices` is the network in Python. An action is a class, or `constants.classes` to idle.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qgym.base.compiler import Constants
from qgym.engine.layout import Layout
from qgym.engine.markov import MarkovSystem
from qgym.engine.system import LARGE_POOL, UNBOUNDED, Dynamics, Variable
from qgym.engine.time_scales import TimeScales
from qgym.systems.scheduling.networks import joint_step, solo_step
from qgym.systems.scheduling.networks.choices import Allocation, after, allowed
from qgym.systems.scheduling.networks.declared import DeclaredNetwork
from qgym.systems.scheduling.networks.ticks import NetworkTotals, State
from qgym.workload.arrivals import Cycle


class Network(DeclaredNetwork):
    """Classes of jobs, pools of servers and probabilistic routes. A step is one server's choice."""

    state_type: ClassVar[type] = np.float64
    totals_layout: ClassVar[type[Layout]] = NetworkTotals
    # Enough for an environment's reference cost, and quick however many events a job takes.
    reference_jobs: ClassVar[int] = 100_000

    @cached_property
    def observed(self) -> Sequence[Variable]:
        p = self.constants
        shown = Allocation.length(p) if p.joint else Allocation.offset("in_service", p)
        jobs = [Variable(v.name) for v in self.variables[: p.classes]]
        last = p.period_ends[np.isfinite(p.period_ends)].max(initial=0.0)
        time = [Variable("time", float(last))] * self.is_piecewise
        return [*jobs, *self.variables[p.classes : shown], *time]

    def revealed(self) -> MarkovSystem:
        # Beyond the phases, only other groups' choices are hidden, and those do not matter.
        if self.service_phases.most == self.arrival_phases.most == 1:
            return self
        return DeclaredNetwork(**self.values())

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics((joint_step if self.constants.joint else solo_step).step, allowed, after)

    @cached_property
    def step_constants(self) -> Constants:
        return self.constants

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        ends, fill = self.constants.period_ends, min(10 * self._first_cut, 100_000)
        if np.isfinite(ends[-1]):
            return TimeScales(fill, cycle=Cycle(ends[-1] * self.job_rate, 1, 1, 1))
        # A schedule that does not repeat must be over, and its backlog gone.
        return TimeScales(fill + (3 * ends[-2] * self.job_rate if len(ends) > 1 else 0.0))

    @property
    def operating_point(self) -> np.ndarray | None:
        m = self.matrices
        if m.pools.max() < LARGE_POOL:
            return None
        values = np.zeros(len(self.observed))
        values[: m.classes] = np.floor(m.flows / m.service_rates.max(axis=0))
        return values

    @property
    def whole_observations(self) -> bool:
        return not self.is_piecewise

    @property
    def rate_bounds(self) -> Sequence[float]:
        return [self.constants.tick_rate]

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        p = self.constants
        means = NetworkTotals(totals / NetworkTotals(totals, p).span, p)
        values = means.departures, means.abandonments, *means.class_job_time
        values += tuple(means.busy_time / p.pools)
        metrics = self.summarise(dict(zip(self.measures, values, strict=True)))
        # The classes' shares of a stretch of time lag behind it, and their sum does not.
        sojourn = means.job_time / (means.departures + means.abandonments)
        return {**metrics, "mean_sojourn": sojourn, "mean_jobs": means.job_time}

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        p = self.constants
        s = (joint_step.JointState if p.joint else solo_step.SoloState).zeros(p)
        s.sampled = self.is_piecewise or not smooth
        s.eager = self.preemptive and p.later_phases > 0 and not smooth
        s.end_time = s.events_left = s.level = UNBOUNDED
        s.chosen_at[:] = -1
        if values is not None:
            self._show(s, values)
        s.population, s.cost_rate = s.jobs.sum(), p.holding @ s.jobs
        if isinstance(s, joint_step.JointState):
            joint_step.start(s, p)
        else:
            solo_step.start(s, p)
        return s.flat

    def start_of_run(
        self, time: float | None, events: int | None, remembers: bool, values: np.ndarray | None
    ) -> np.ndarray:
        s = State(self.initial_state(values, smooth=not remembers), self.constants)
        s.sampled = self.is_piecewise or bool(time or events)
        s.end_time, s.events_left = time or UNBOUNDED, events or UNBOUNDED
        return s.flat

    def _show(self, s: State, values: np.ndarray) -> None:
        """Start from an observation, with every job in its first phase."""
        p, shown = self.constants, len(self.observed)
        if values[shown:].any():
            raise ValueError(f"state can set only {[v.name for v in self.observed]}")
        s.flat[:shown] = values[:shown]
        if (s.flat[: Allocation.length(p)] % 1).any():
            raise ValueError(f"state must hold whole numbers, got {values[:shown].tolist()}")
        for name, by in [("in_service", p.job_class), ("busy", p.server)]:
            given, sums = getattr(s, name), np.bincount(by, s.serving)
            if given.any() and (given != sums).any():
                raise ValueError(f"state: {name} must be the sums of serving, {sums.tolist()}")
            given[:] = sums
        if (s.in_service > s.jobs).any() or (s.busy > p.pools).any():
            raise ValueError("state: serving needs more jobs or more servers than there are")
        open_actions = [a for a in range(p.classes + 1) if allowed(s.flat[:shown], a, p)]
        s.due = len(open_actions) >= p.fewest_options and open_actions != [p.classes]
        in_round = s.due & (p.group[p.server] == p.group[s.server])
        if self.preemptive and s.serving[~in_round].any():
            raise ValueError("state: under preemption only the deciding server's group is serving")
