"""A call centre whose idle servers make outgoing calls, while blocked calls wait in an orbit.

Morozov and Phung-Duc, "Regenerative Analysis of Two-Way Communication Orbit-Queue with General
Service Time".
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import TooLargeError
from qgym.base.settings import (
    Natural,
    NonNegative,
    Positive,
    Probability,
    Servers,
    per_item,
    require_stable,
)
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout, array
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import MIXED, Rule, Turn
from qgym.engine.system import Prediction, Variable
from qgym.engine.tally import Tally, measures_of
from qgym.systems.retrial.phases import Scv, fitted, in_series
from qgym.theory.retrial import TwoWayQueue
from qgym.workload import Distribution


class _State(Layout):
    orbit: int
    # The outgoing class that is on offer, counted from 1. Otherwise 0.
    offer: int
    # The busy servers by class of call, incoming first.
    busy: np.ndarray = array("classes")
    # Those of them that are in each phase after a class's first.
    later_phases: np.ndarray = array(...)


class _Rates(Layout):
    arrival: float
    retrial: float
    offers: np.ndarray = array("outgoing_rates")
    # For each phase of any class: the call ends, or it moves on a phase.
    service: np.ndarray = array("kinds", 2)


class _Tally(Tally):
    mean_orbit: float
    empty_fraction: float
    throughput: float
    busy: np.ndarray = array("classes")
    call_rate: np.ndarray = array("outgoing_rates")


_RETRIAL, _OFFERS = map(_Rates.offset, ("retrial", "offers"))
_INCOMING = 0
_WAIT, _CALL = range(2)
_MOST_CLASSES = 100
_STEPS_PER_CLASS = 10


def _by_value(system: "CallBlending") -> list[tuple[float, ...]]:
    """From no calls to all, opening the classes in the order of their worth per unit of time."""
    worth = system.constants.missed_costs * system._per_class("outgoing_service_rates")
    ranks = np.argsort(np.argsort(-worth, kind="stable"))
    steps = np.arange(_STEPS_PER_CLASS * len(ranks) + 1)[:, None] - _STEPS_PER_CLASS * ranks
    return list(map(tuple, (steps / _STEPS_PER_CLASS).clip(0, 1).tolist()))


class CallBlending(MarkovSystem):
    """Chances to call out come to each server at random; an idle one takes them or lets them go."""

    fallback: ClassVar[str] = "threshold"

    servers: Servers = 1
    arrival_rate: Positive = 0.3
    service_rate: Positive = 1.0
    service_scv: Scv = 1.0
    retrial_rate: Positive = 1.0
    retrials: Literal["constant", "classical"] = "constant"
    outgoing_rates: tuple[Positive, ...] = (0.5, 0.5)
    outgoing_service_rates: tuple[Positive, ...] = (2.0, 0.5)
    outgoing_scvs: tuple[Scv, ...] = (1.0,)
    holding_cost: Positive = 1.0
    missed_costs: tuple[NonNegative, ...] = (10.0, 16.0)
    show_phases: bool = False

    def check(self) -> None:
        if len(self.outgoing_rates) > _MOST_CLASSES:
            raise ValueError(f"outgoing_rates lists more than {_MOST_CLASSES} classes")
        for name in ("outgoing_service_rates", "outgoing_scvs", "missed_costs"):
            self._per_class(name)
        if not all(
            1e-30 < rate < 1e30 for rate in (self.service_rate, *self.outgoing_service_rates)
        ):
            raise ValueError("service rates must lie between 1e-30 and 1e30")
        if self.retrials == "classical":
            require_stable("arrival_rate / service_rate < servers", self._load, self.servers)
            return
        # While the orbit is long, new and retrying calls together meet an Erlang loss system.
        rate, blocking = self.arrival_rate + self.retrial_rate, 1.0
        for n in range(1, self.servers + 1):
            blocking = rate * blocking / (n * self.service_rate + rate * blocking)
        condition = (
            "B * (1 + arrival_rate / retrial_rate) < 1, where B is Erlang's loss probability "
            "at the load (arrival_rate + retrial_rate) / service_rate"
        )
        require_stable(condition, blocking * rate / self.retrial_rate)

    @property
    def _load(self) -> float:
        return self.arrival_rate / self.service_rate

    def _per_class(self, name: str) -> np.ndarray:
        return np.array(per_item(name, getattr(self, name), len(self.outgoing_rates)))

    @cached_property
    def _services(self) -> list[Distribution]:
        rates = [self.service_rate, *self._per_class("outgoing_service_rates")]
        scvs = [self.service_scv, *self._per_class("outgoing_scvs")]
        return [fitted(1 / rate, scv) for rate, scv in zip(rates, scvs, strict=True)]

    @cached_property
    def constants(self) -> Constants:
        series = [in_series(time) for time in self._services]
        kinds = np.repeat(np.arange(len(series)), [len(phases.finish) for phases in series])
        later = np.diff(kinds, prepend=-1) == 0
        return pack(
            servers=self.servers,
            arrival_rate=self.arrival_rate,
            retrial_rate=self.retrial_rate,
            classical=self.retrials == "classical",
            outgoing_rates=self.outgoing_rates,
            holding_cost=self.holding_cost,
            missed_costs=self._per_class("missed_costs"),
            classes=len(series),
            first_service_event=_Rates.offset("service", pack(outgoing_rates=self.outgoing_rates)),
            # For each phase of any class: the class, its place in `later_phases` or -1, its rates.
            kinds=kinds,
            later=np.where(later, np.cumsum(later) - 1, -1),
            finish=np.concatenate([phases.finish for phases in series]),
            advance=np.concatenate([phases.advance for phases in series]),
        )

    @property
    def _classes(self) -> list[str]:
        return ["incoming", *(f"outgoing_{k}" for k in range(len(self.outgoing_rates)))]

    @property
    def variables(self) -> Sequence[Variable]:
        p, names = self.constants, self._classes
        # A lone server is idle at every decision, so there is then no phase to hide.
        hidden = self.servers > 1 and not self.show_phases
        phases = np.arange(len(p.kinds)) - np.searchsorted(p.kinds, p.kinds)
        later = [f"{names[k]}_in_phase_{i}" for k, i in zip(p.kinds, phases, strict=True) if i]
        return [
            Variable("orbit", cut=30),
            Variable("offer", len(self.outgoing_rates)),
            *(Variable(name, self.servers) for name in names),
            *(Variable(name, self.servers, hidden=hidden) for name in later),
        ]

    @property
    def events(self) -> Sequence[str]:
        offers = [f"offer_{k}" for k in range(len(self.outgoing_rates))]
        phases = range(len(self.constants.kinds))
        service = [f"{kind}_{i}" for i in phases for kind in ("departure", "advance")]
        return ["arrival", "retrial", *offers, *service]

    @property
    def actions(self) -> Sequence[str]:
        return ["wait", "call"]

    @property
    def measures(self) -> Sequence[str]:
        return measures_of(_Tally, busy=self._classes, call_rate=range(len(self.outgoing_rates)))

    @property
    def rate_bounds(self) -> Sequence[float]:
        p = self.constants
        each = np.concatenate([p.outgoing_rates, np.column_stack([p.finish, p.advance]).ravel()])
        return [p.arrival_rate, p.retrial_rate, *(p.servers * each)]

    def revealed(self) -> Self:
        return self.replace(show_phases=True) if any(v.hidden for v in self.variables) else self

    def check_state(self, state: np.ndarray) -> None:
        s, p = _State(state, self.constants), self.constants
        if s.busy.sum() + (s.offer > 0) > self.servers:
            raise ValueError(f"state: the calls and an offer need more than {self.servers} servers")
        if (np.bincount(p.kinds[p.later >= 0], s.later_phases, p.classes) > s.busy).any():
            raise ValueError("state: more calls of a class are in a later phase than in service")

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = _State(state, p)
        rate, idle = _Rates(out, p), _idle(s, p)
        rate.arrival = p.arrival_rate
        rate.retrial = p.retrial_rate * (s.orbit if p.classical else min(s.orbit, 1)) * (idle > 0)
        for k in range(len(p.outgoing_rates)):
            rate.offers[k] = idle * p.outgoing_rates[k]
        further = 0
        for i in range(len(p.kinds) - 1, -1, -1):
            is_later = p.later[i] >= 0
            count = s.later_phases[p.later[i]] if is_later else s.busy[p.kinds[i]] - further
            further = further + count if is_later else 0
            rate.service[i, 0] = count * p.finish[i]
            rate.service[i, 1] = count * p.advance[i]

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state, p), _Tally(sums, p)
        service = event - p.first_service_event
        if service >= 0:
            i, advancing = divmod(service, 2)
            if p.later[i] >= 0:
                s.later_phases[p.later[i]] -= 1
            if advancing:
                s.later_phases[p.later[i + 1]] += 1
            else:
                s.busy[p.kinds[i]] -= 1
                tally.throughput += p.kinds[i] == _INCOMING
        elif event >= _OFFERS:
            s.offer = event - _OFFERS + 1
            return True
        elif _idle(s, p) > 0:
            s.busy[_INCOMING] += 1
            s.orbit -= event == _RETRIAL
        else:
            s.orbit += 1
        return False

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = _State(state, p)
        return s.offer > 0 and _idle(s, p) > 0

    @staticmethod
    @compiled
    def act(state: np.ndarray, action: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state, p), _Tally(sums, p)
        offer, s.offer = s.offer, 0
        if action == _CALL:
            s.busy[offer] += 1
            tally.call_rate[offer - 1] += 1
        else:
            tally.cost += p.missed_costs[max(offer - 1, 0)]
        return False

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = _State(state, p), _Tally(sums, p)
        # A busy server misses every chance that comes to it.
        busy, missing = p.servers - _idle(s, p), 0.0
        for k in range(len(p.outgoing_rates)):
            missing += p.outgoing_rates[k] * p.missed_costs[k]
        for k in range(p.classes):
            tally.busy[k] += dt * s.busy[k]
        tally.cost += dt * (p.holding_cost * s.orbit + busy * missing)
        tally.mean_orbit += dt * s.orbit
        tally.empty_fraction += dt * (busy + s.orbit == 0)

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        return {
            "mean_sojourn": (means["mean_orbit"] + means["busy_incoming"]) / self.arrival_rate,
            "idle_fraction": 1 - sum(means[f"busy_{c}"] for c in self._classes) / self.servers,
            **means,
        }

    def _lone_server(self, shares: np.ndarray) -> TwoWayQueue | None:
        """The paper's queue under `constant_rate`, unless it is unstable."""
        with suppress(ValueError):
            return TwoWayQueue(
                arrival_rate=self.arrival_rate,
                retrial_rate=self.retrial_rate,
                retrials=self.retrials,
                service=self._services[0],
                outgoing_rates=tuple(shares * self.outgoing_rates),
                outgoing_services=tuple(self._services[1:]),
            )
        return None

    def _known_stable(self, shares: tuple[float, ...]) -> bool:
        from qgym.solvers.exact import UnstableError, evaluate_exactly

        rule = self.constant_rate(shares)
        if rule.stable is None:
            with suppress(UnstableError, TooLargeError):
                found = evaluate_exactly(rule, quick=True, tolerance=1e-4, max_states=100_000)
                return found.cost < np.inf
        return bool(rule.stable)

    def theory(self) -> list[Prediction]:
        p, classes = self.constants, len(self.outgoing_rates)
        # The paper's servers take every chance. Where that is unstable, fewer are taken.
        share = next(x for x in (1.0, 0.5, 0.1, 0.0) if self._known_stable((x,)))
        sigmas = share * p.outgoing_rates / self._per_class("outgoing_service_rates")
        idle = (self.servers - self._load) / (1 + sigmas.sum())
        rows = [
            ("idle_fraction", idle / self.servers, "(19), (24)"),
            ("busy_incoming", self._load, "(2)"),
            *((f"busy_outgoing_{k}", sigmas[k] * idle, "(20)") for k in range(classes)),
        ]
        if self.servers == 1 and (queue := self._lone_server(np.full(classes, share))):
            missed = p.missed_costs @ p.outgoing_rates * (1 - share * idle)
            rows += [("empty_fraction", queue.empty, "(5)")] if not p.classical else []
            rows += [
                ("mean_orbit", queue.mean_orbit, "mean value analysis"),
                ("cost", self.holding_cost * queue.mean_orbit + missed, "mean value analysis"),
            ]
        return [Prediction(*row, "constant_rate", {"shares": (share,)}) for row in rows]

    @baseline(shares=_by_value)
    def constant_rate(self, shares: tuple[Probability, ...] = (1.0,)) -> Rule:
        """The paper's strategy: take a fixed share of each class's chances, whatever the orbit."""
        taken = np.array(per_item("shares", shares, len(self.outgoing_rates)))
        stable = True if self.retrials == "classical" or not taken.any() else None
        if self.servers == 1:
            stable = self._lone_server(taken) is not None
        return Rule(
            self, _call_when_free, pack(shares=taken, orbit=np.inf, reserve=0), stable=stable
        )

    @baseline(orbit=range(12), reserve=lambda system: range(system.servers + 1))
    def threshold(self, orbit: Natural = 0, reserve: Natural = 0) -> Rule:
        """Call out if at most `orbit` calls wait and `reserve` other servers stay idle."""
        shares = np.ones(len(self.outgoing_rates))
        limits = pack(shares=shares, orbit=float(orbit), reserve=reserve)
        return Rule(self, _call_when_free, limits, stable=True)


@compiled
def _idle(s: _State, p: Constants) -> int:
    idle = p.servers
    for k in range(p.classes):
        idle -= s.busy[k]
    return idle


@compiled
def _call_when_free(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = _State(obs, p)
    if s.orbit > q.orbit or _idle(s, p) <= q.reserve:
        return _WAIT
    share = q.shares[min(max(s.offer, 1), len(q.shares)) - 1]
    turn.weights[_WAIT], turn.weights[_CALL] = 1 - share, share
    return MIXED
