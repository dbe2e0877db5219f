"""The controllers that plan ahead: a schedule, Erlang staffing and a forecast."""

import math
from typing import Annotated, Literal

import numpy as np

from qgym.base.compiler import pack
from qgym.base.settings import Natural, Need
from qgym.engine.baselines import baseline
from qgym.engine.information import NOTHING, QUEUE_LENGTHS
from qgym.engine.policy import Rule
from qgym.systems.activation.autoscale import rules, traffic
from qgym.systems.activation.autoscale.autoscalers import Autoscalers, Share, floors, has_intervals
from qgym.systems.activation.autoscale.model import Amount, Scale, mean_of
from qgym.systems.activation.autoscale.traffic import Profile
from qgym.theory.erlang import erlang_a, staffing
from qgym.workload import Periodic
from qgym.workload.traces import given_sizes

Level = Annotated[float, Need("above 0 and below 1", lambda x: 0 < x < 1)]
Margin = Annotated[float, Need("between 0.1 and 100", lambda x: 0.1 <= x <= 100)]
Shrinkage = Annotated[float, Need("between 0 and 0.99", lambda x: 0 <= x <= 0.99)]
Formula = Literal["auto", "c", "a"]

_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999, 0.9999)
_MARGINS = (1.0, 1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 6.0, 8.0)
_MAX_REDIAL_ITERATIONS = 200


def _has_varying_load(system: Autoscalers) -> bool:
    return system.finite or isinstance(system.arrivals, Periodic)


class Staffing(Autoscalers):
    def _get_known_profile(self, period: float | None) -> tuple[Profile, float]:
        """The arrival rates that a planner knows, and the mean service time."""
        period = period and period * self.second
        if self.trace is not None:
            file, stretch = traffic.known_part(self.trace), self._stretch
            own, size = traffic.logged_profile(file, given_sizes(self), period and period / stretch)
            profile = Profile(own.rates / stretch, own.period * stretch, own.start * stretch)
            return profile, size / self.speed
        if isinstance(self.arrivals, Periodic):
            return traffic.periodic_profile(self.arrivals, self._rate, period), self._service
        return Profile(np.array([self._rate]), self._calendar.day), self._service

    def _build_schedule_rule(
        self, replicas: np.ndarray, period: float, start: float, lead: float
    ) -> Rule:
        q = pack(replicas=replicas.astype(float), period=period, start=start, lead=lead)
        rule = self._rule(rules.schedule, q, memory=1)
        # The capacity of a schedule that varies depends on its start-ups, so a run must judge it.
        steady = bool((replicas == replicas[0]).all())
        return self._judge(rule, replicas.max()) if steady else rule

    @baseline(shown=False, needs=NOTHING)
    def schedule(
        self,
        replicas: tuple[Natural, ...] | None = None,
        period: Scale | None = None,
        lead: Amount = 0.0,
    ) -> Rule:
        """A number of replicas for each period, over and over. By default they fill a day."""
        counts = np.array(replicas or [self._usual_replicas])
        self._checked_count(int(counts.max()), "replicas")
        length = self._calendar.day / len(counts) if period is None else period * self.second
        return self._build_schedule_rule(counts, length, 0.0, lead * self.second)

    def _compute_slots(
        self, loads: np.ndarray, level: float, answer_time: float, timeout: float, occupancy: float
    ) -> np.ndarray:
        """The fewest slots that meet the level, at the load that includes their own redials."""

        def compute_required(attempt_loads: np.ndarray) -> np.ndarray:
            return staffing(attempt_loads, level, answer_time, timeout, occupancy)

        def add_redials(slots: np.ndarray) -> np.ndarray:
            attempt_loads, positive = loads.copy(), loads > 0
            for _ in range(_MAX_REDIAL_ITERATIONS):
                previous = attempt_loads[positive]
                timed_out = erlang_a(slots[positive], previous, timeout)["abandoned_fraction"]
                attempt_loads[positive] = loads[positive] * self._compute_mean_attempts(timed_out)
                if np.allclose(attempt_loads[positive], previous, rtol=1e-6):
                    break
            return attempt_loads

        low = compute_required(loads)
        if not self.redial or timeout == math.inf or not loads.any():
            return low
        # More slots cause fewer redials, so the answer lies between these two.
        high = compute_required(add_redials(low))
        while (low < high).any():
            middle = (low + high) // 2
            suffices = compute_required(add_redials(middle)) <= middle
            low, high = np.where(suffices, low, middle + 1), np.where(suffices, middle, high)
        return high

    def _build_erlang_rule(
        self,
        lagged: bool,
        level: float,
        margin: float,
        occupancy: float,
        formula: str,
        period: float | None,
        shrinkage: float | None,
    ) -> Rule:
        profile, service = self._get_known_profile(period)
        loads = traffic.offered_loads(profile, service) if lagged else profile.rates * service
        if formula == "a" and self.patience is None:
            raise ValueError("formula=a needs the system's patience")
        use_erlang_a = formula == "a" or (formula == "auto" and not self._keeps_all_work)
        timeout = mean_of(self.patience or 0.0) / service if use_erlang_a else math.inf
        # Loads beyond the largest pool all get that pool.
        loads = np.minimum(loads * margin, 2.0 * self._most * self.slots)
        slots = self._compute_slots(loads, level, self.answer_time / service, timeout, occupancy)
        needed = -(-slots // self.slots)
        rule = self._build_schedule_rule(
            np.minimum(needed, self._most), profile.period, profile.start, self._lead
        )
        if needed.max() > self._most:
            rule.notes.append(f"the formula asks for more than max_replicas, {self._most:,}")
        if shrinkage:
            rule.notes.append(
                f"mean_replicas counts available agents; at shrinkage={shrinkage:g} the roster "
                f"schedules at least {1 / (1 - shrinkage):.3g} times as many"
            )
        if self.trace is not None and self.trace.part != "test":
            rule.notes.append("planned on the arrivals that it is scored on; see trace.part=test")
        return rule

    @baseline(needs=NOTHING, service_level=_LEVELS, margin=_MARGINS)
    def erlang(
        self,
        service_level: Level = 0.8,
        margin: Margin = 1.0,
        max_occupancy: Share = 1.0,
        formula: Formula = "auto",
        period: Scale | None = None,
        shrinkage: Shrinkage | None = None,
    ) -> Rule:
        """In each period the fewest replicas that meet a service level by Erlang C or Erlang A."""
        return self._build_erlang_rule(
            False, service_level, margin, max_occupancy, formula, period, shrinkage
        )

    @baseline(shown=_has_varying_load, needs=NOTHING, service_level=_LEVELS, margin=_MARGINS)
    def offered_load(
        self,
        service_level: Level = 0.8,
        margin: Margin = 1.0,
        max_occupancy: Share = 1.0,
        formula: Formula = "auto",
        period: Scale | None = None,
        shrinkage: Shrinkage | None = None,
    ) -> Rule:
        """Erlang staffing for the modified offered load, which lags behind the arrival rate."""
        return self._build_erlang_rule(
            True, service_level, margin, max_occupancy, formula, period, shrinkage
        )

    @baseline(
        shown=lambda system: _has_varying_load(system) and has_intervals(system),
        needs=QUEUE_LENGTHS,
        headroom=(0.0, 0.15, 0.3, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0, 8.0, 12.0),
        window=(15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1800.0, 3600.0),
        min_replicas=floors,
    )
    def forecast(
        self,
        headroom: Amount = 1.0,
        window: Scale = 300.0,
        min_replicas: Natural = 0,
        day_weight: Share = 0.3,
        periods: Annotated[int, Need("between 1 and 10,000", lambda n: 1 <= n <= 10_000)] = 96,
    ) -> Rule:
        """Square-root staffing for the load of earlier days, corrected by its recent error."""
        self._ticks(window, "window")
        service, rates, days = (
            self._get_known_profile(None)[1],
            np.zeros(periods),
            np.zeros(periods),
        )
        if self.trace is not None and self.trace.part == "test":
            earlier = traffic.known_part(self.trace)
            rates, days = traffic.smoothed_day(earlier, given_sizes(self), periods, day_weight)
        q = pack(
            service=service,
            known_loads=rates * service / self._stretch,
            known_days=days,
            period=self._calendar.day / periods,
            periods=periods,
            lead=self._lead,
            window=window * self.second,
            day_weight=day_weight,
            headroom=headroom,
            min_replicas=self._checked_count(min_replicas, "min_replicas"),
        )
        return self._rule(rules.forecast, q, rules.Forecast.length(q))
