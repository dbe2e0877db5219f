"""A retrial queue whose servers are switched on and off.

Nobel, "A Retrial Queueing System with a Variable Number of Active Servers: Dynamic Manpower
Planning in a Call Center".
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count, Natural, NonNegative, Positive, Servers, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout, array
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import UNBOUNDED, Prediction, Variable
from qgym.engine.table import Table
from qgym.engine.tally import Tally, measures_of
from qgym.systems.retrial.phases import Scv, fitted, in_series


class _State(Layout):
    idle: int
    busy: int
    orbit: int
    # The occasion of the decision that is due.
    event: int
    # The period of the cycle, if the arrival rate varies.
    period: np.ndarray = array("varying")
    # The busy servers in the second and later phases.
    later_phases: np.ndarray = array(...)


class _Rates(Layout):
    arrival: float
    retrial: float
    abandonment: float
    next_period: float
    # For each phase: the service ends, or it moves on a phase.
    service: np.ndarray = array("finish", 2)


class _Tally(Tally):
    mean_orbit: float
    mean_busy: float
    mean_idle: float
    throughput: float
    setup_rate: float
    loss_rate: float
    abandoned: float


# What `event` holds.
_NONE, _NEW, _RETRYING, _DEPARTED = range(4)
_RETRIAL, _ABANDONMENT, _NEXT_PERIOD, _SERVICE = map(
    _Rates.offset, ("retrial", "abandonment", "next_period", "service")
)
_LEAVE, _SWITCH = range(2)
# The majority rules need the optimum, so `compare` shows them unasked up to this many states.
_MOST_MAJORITY_STATES = 300_000
_NEVER = int(UNBOUNDED)
_SAFETIES = [i / 4 for i in range(-4, 12)]


def _staffing_levels(system: "Activation") -> range:
    load = system._load * system.constants.profile.max()
    return range(min(math.ceil(load + 5 * math.sqrt(load)), system.max_servers) + 1)


def _orbit_levels(system: "Activation") -> list[int]:
    most = system.max_orbit or 100
    levels = np.unique([*range(21), *np.geomspace(20, max(most, 20), 12).round().astype(int)])
    return levels[levels <= most].tolist()


def _majority_is_useful(system: "Activation") -> bool:
    phases = len(system.constants.finish)
    splits = math.comb(system.max_servers + phases + 1, phases + 1)
    states = splits * (system.max_orbit or 100) * len(system.arrival_profile)
    return phases > 1 and states <= _MOST_MAJORITY_STATES


class Activation(MarkovSystem):
    """Customers who find no idle server get a new one, at a set-up cost, or go into orbit."""

    fallback: ClassVar[str] = "hysteresis"

    arrival_rate: Positive = 3.0
    mean_service: Positive = 2.0
    service_scv: Scv = 1.0
    retrial_rate: Positive = 1.0
    holding_cost: Positive = 10.0
    idle_cost: NonNegative = 20.0
    busy_cost: NonNegative = 25.0
    setup_cost: NonNegative = 500.0
    max_servers: Servers = 20
    max_orbit: Count | None = 20
    loss_cost: NonNegative = 0.0
    abandonment_rate: NonNegative = 0.0
    abandonment_cost: NonNegative = 0.0
    # Relative arrival rates of the periods of a cycle, each of exponential length.
    arrival_profile: tuple[NonNegative, ...] = (1.0,)
    cycle_length: Positive = 24.0
    show_phases: bool = False

    def check(self) -> None:
        if not any(self.arrival_profile):
            raise ValueError("arrival_profile must not be all zero")
        if self._keeps_everyone:
            condition = "arrival_rate * mean_service < max_servers"
            require_stable(condition, self._load, self.max_servers)

    @property
    def _load(self) -> float:
        return self.arrival_rate * self.mean_service

    @property
    def _keeps_everyone(self) -> bool:
        return self.max_orbit is None and self.abandonment_rate == 0

    @cached_property
    def constants(self) -> Constants:
        periods = len(self.arrival_profile)
        return pack(
            arrival_rate=self.arrival_rate,
            profile=np.array(self.arrival_profile) / np.mean(self.arrival_profile),
            period_rate=periods / self.cycle_length if periods > 1 else 0.0,
            varying=int(periods > 1),
            **in_series(fitted(self.mean_service, self.service_scv))._asdict(),
            retrial_rate=self.retrial_rate,
            abandonment_rate=self.abandonment_rate,
            max_servers=self.max_servers,
            max_orbit=self.max_orbit or _NEVER,
            holding_cost=self.holding_cost,
            idle_cost=self.idle_cost,
            busy_cost=self.busy_cost,
            setup_cost=self.setup_cost,
            loss_cost=self.loss_cost,
            abandonment_cost=self.abandonment_cost,
        )

    @property
    def variables(self) -> Sequence[Variable]:
        servers, periods = self.max_servers, len(self.arrival_profile)
        later = range(1, len(self.constants.finish))
        return [
            Variable("idle", servers),
            Variable("busy", servers),
            Variable("orbit", self.max_orbit or UNBOUNDED, cut=30),
            Variable("event", _DEPARTED),
            *([Variable("period", periods - 1)] if periods > 1 else []),
            *(Variable(f"in_phase_{i}", servers, hidden=not self.show_phases) for i in later),
        ]

    @property
    def events(self) -> Sequence[str]:
        phases = range(len(self.constants.finish))
        service = [f"{kind}_{i}" for i in phases for kind in ("departure", "advance")]
        return ["arrival", "retrial", "abandonment", "next_period", *service]

    @property
    def actions(self) -> Sequence[str]:
        return ["leave", "switch"]

    @property
    def measures(self) -> Sequence[str]:
        return measures_of(_Tally)

    @property
    def rate_bounds(self) -> Sequence[float]:
        # Limits far above the load would fill the simulation with events that do nothing.
        p, usual = self.constants, 2 * self._load + 4
        orbit, busy = min(usual, p.max_orbit), min(usual, p.max_servers)
        service = busy * np.column_stack([p.finish, p.advance]).ravel()
        waiting = orbit * p.retrial_rate, orbit * p.abandonment_rate
        return [p.arrival_rate * p.profile.max(), *waiting, p.period_rate, *service]

    def revealed(self) -> Self:
        return self.replace(show_phases=True) if self.service_scv != 1 else self

    def check_state(self, state: np.ndarray) -> None:
        s = _State(state, self.constants)
        if s.idle + s.busy > self.max_servers:
            raise ValueError(f"state: idle + busy must be at most {self.max_servers}")
        if s.later_phases.sum() > s.busy:
            raise ValueError("state: more servers are in a later phase than are busy")
        if s.event != _NONE and not self.allowed(state, _LEAVE, self.constants):
            raise ValueError(f"state: event {s.event} leaves nothing to decide here")

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = _State(state, p)
        rate = _Rates(out, p)
        rate.arrival = p.arrival_rate * p.profile[s.period[0] if p.varying else 0]
        rate.retrial = p.retrial_rate * s.orbit * (s.busy < p.max_servers)
        rate.abandonment = p.abandonment_rate * s.orbit
        rate.next_period = p.period_rate
        first = s.busy
        for phase in range(len(p.finish) - 1, -1, -1):
            count = s.later_phases[phase - 1] if phase > 0 else first
            first -= count
            rate.service[phase, 0] = count * p.finish[phase]
            rate.service[phase, 1] = count * p.advance[phase]

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state, p), _Tally(sums)
        if event >= _SERVICE:
            phase, advancing = divmod(event - _SERVICE, 2)
            if phase > 0:
                s.later_phases[phase - 1] -= 1
            if advancing:
                s.later_phases[phase] += 1
                return False
            s.busy -= 1
            s.idle += 1
            s.event = _DEPARTED
            tally.throughput += 1
            return True
        if event == _NEXT_PERIOD:
            s.period[0] = (s.period[0] + 1) % len(p.profile)
        elif event == _ABANDONMENT:
            s.orbit -= 1
            tally.cost += p.abandonment_cost
            tally.abandoned += 1
        elif s.idle > 0:
            s.idle -= 1
            s.busy += 1
            s.orbit -= event == _RETRIAL
        elif s.busy < p.max_servers:
            if s.orbit < p.max_orbit:
                s.event = _RETRYING if event == _RETRIAL else _NEW
                return True
            _activate(s, event == _RETRIAL, p, tally)
        elif s.orbit < p.max_orbit:
            s.orbit += 1
        else:
            tally.cost += p.loss_cost
            tally.loss_rate += 1
        return False

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = _State(state, p)
        if s.event == _DEPARTED:
            return s.idle > 0
        room = s.idle == 0 and s.busy < p.max_servers and s.orbit < p.max_orbit
        return room and (s.event == _NEW or (s.event == _RETRYING and s.orbit > 0))

    @staticmethod
    @compiled
    def act(state: np.ndarray, action: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state, p), _Tally(sums)
        if s.event == _DEPARTED:
            s.idle -= action == _SWITCH
        elif action == _SWITCH:
            _activate(s, s.event == _RETRYING, p, tally)
        else:
            s.orbit += s.event == _NEW
        s.event = _NONE
        return False

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = _State(state, p), _Tally(sums)
        idle, busy, orbit = dt * s.idle, dt * s.busy, dt * s.orbit
        tally.cost += p.idle_cost * idle + p.busy_cost * busy + p.holding_cost * orbit
        tally.mean_orbit += orbit
        tally.mean_busy += busy
        tally.mean_idle += idle

    @property
    def resource_prices(self) -> dict[str, float]:
        """The part of the cost that `plan` minimises, as a price for each metric."""
        busy, idle = self.busy_cost, self.idle_cost
        return {"mean_busy": busy, "mean_idle": idle, "setup_rate": self.setup_cost}

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        means = dict(means)
        admitted = self.arrival_rate - means["loss_rate"]
        return {
            "mean_sojourn": (means["mean_orbit"] + means["mean_busy"]) / admitted,
            "abandoned_fraction": means.pop("abandoned") / self.arrival_rate,
            **means,
        }

    def theory(self) -> list[Prediction]:
        if not self._keeps_everyone:
            return []
        servers, load = 1 if self._load < 1 else self._square_root_staffing, self._load
        values = {"mean_busy": load, "mean_idle": servers - load}
        source = "Little's law"
        if servers == 1 and len(set(self.arrival_profile)) == 1:
            queued = load**2 * (1 + self.service_scv) / 2
            orbit = (queued + load * self.arrival_rate / self.retrial_rate) / (1 - load)
            cost = self.holding_cost * orbit + self.busy_cost * load + self.idle_cost * (1 - load)
            values, source = {"cost": cost, "mean_orbit": orbit, **values}, "M/G/1 retrial queue"
        return [Prediction(k, v, source, "fixed", {"servers": servers}) for k, v in values.items()]

    @property
    def _square_root_staffing(self) -> int:
        return min(math.ceil(self._load + math.sqrt(self._load)), self.max_servers)

    def _servers_or_default(self, servers: int | None) -> int:
        if servers is not None and servers > self.max_servers:
            raise ValueError(f"servers must be at most max_servers ({self.max_servers}): {servers}")
        return self._square_root_staffing if servers is None else servers

    def _rule(self, staff: ArrayLike, stable: bool | None, **given: int) -> Rule:
        levels = pack(staff=staff, **{"upper": _NEVER, "lower": _NEVER, "step": 0, **given})
        return Rule(self, _between_levels, levels, stable=stable)

    @baseline(servers=_staffing_levels)
    def fixed(self, servers: Natural | None = None) -> Rule:
        """Keep a fixed number of servers active, by default the load plus its square root."""
        servers = self._servers_or_default(servers)
        return self._rule([servers], stable=not self._keeps_everyone or self._load < servers)

    @baseline(shown=lambda system: len(system.arrival_profile) > 1, safety=_SAFETIES)
    def scheduled(self, safety: float = 1.0) -> Rule:
        """Staff each period with its own load plus `safety` times the square root of that."""
        loads = self._load * self.constants.profile
        staff = np.ceil(loads + safety * np.sqrt(loads)).clip(0, self.max_servers)
        return self._rule(staff.astype(int), stable=None if self._keeps_everyone else True)

    @baseline(servers=_staffing_levels, upper=_orbit_levels, lower=_orbit_levels)
    def hysteresis(
        self, servers: Natural | None = None, upper: Natural = 10, lower: Natural = 2
    ) -> Rule:
        """Above a base of servers, start one at a long orbit and stop one at a short orbit."""
        if lower > upper:
            raise ValueError(f"lower ({lower}) must be at most upper ({upper})")
        return self._rule([self._servers_or_default(servers)], True, upper=upper, lower=lower)

    @baseline(servers=_staffing_levels, step=lambda system: _orbit_levels(system)[1:])
    def staircase(self, servers: Natural | None = None, step: Count = 10) -> Rule:
        """Start the n-th server above a base at an orbit of n steps, and stop it a step lower."""
        step = min(step, _NEVER // self.max_servers)
        return self._rule([self._servers_or_default(servers)], True, upper=step, lower=0, step=step)

    def _by_majority(self, unanimous_shutdown: bool) -> Rule:
        from qgym.solvers.exact import find_optimum

        optimal = find_optimum(self).policy
        assert isinstance(optimal, Table)
        seen = optimal.observations[:, : _State.offset("later_phases", self.constants)]
        _, group, splits = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
        switching, splits = np.bincount(group, optimal.actions == _SWITCH)[group], splits[group]
        strict = unanimous_shutdown & (_State(seen, self.constants).event == _DEPARTED)
        switches = np.where(strict, switching == splits, 2 * switching > splits)
        return Table(self, optimal.observations[:, : len(self.observed)], switches.astype(int))

    @baseline(shown=_majority_is_useful)
    def majority(self) -> Rule:
        """Switch where the optimum does for most splits of the busy servers over the phases."""
        return self._by_majority(unanimous_shutdown=False)

    @baseline(shown=_majority_is_useful)
    def majority_tabulated(self) -> Rule:
        """The rule behind the paper's tables: `majority`, but shut down only if all splits do."""
        return self._by_majority(unanimous_shutdown=True)


@compiled
def _activate(s: _State, from_orbit: bool, p: Constants, tally: _Tally) -> None:
    s.busy += 1
    s.orbit -= from_orbit
    tally.cost += p.setup_cost
    tally.setup_rate += 1


@compiled
def _between_levels(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = _State(obs, p)
    extra = s.idle + s.busy - q.staff[s.period[0] if len(q.staff) > 1 else 0]
    if s.event == _DEPARTED:
        return int(extra > 0 and s.orbit <= q.lower + q.step * (extra - 1))
    return int(extra < 0 or s.orbit >= q.upper + q.step * extra)
