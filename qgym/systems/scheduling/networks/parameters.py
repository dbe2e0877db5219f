"""The parameters of `network`: their checks, and the constants that compiled code reads."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from qgym.base.compiler import Constants, pack
from qgym.base.settings import Load, Need, NonNegative, Positive, Probability, Servers, per_item
from qgym.engine.markov import MarkovSystem
from qgym.systems.scheduling.networks.chain import transitions
from qgym.systems.scheduling.networks.choices import NOBODY
from qgym.systems.scheduling.networks.model import EXIT, Matrices, row_starts
from qgym.systems.scheduling.networks.phases import Phases, phases_of, with_scv
from qgym.systems.scheduling.networks.presets import LayoutName, preset
from qgym.systems.scheduling.networks.ticks import alias_table
from qgym.workload import Distribution

Row = tuple[NonNegative, ...]
Scv = Annotated[float, Need("between 0.02 and 1,000", lambda x: 0.02 <= x <= 1000)]
_MOST_CLASSES, _MOST_ACTIVITIES, _MOST_ENTRIES = 1000, 10_000, 1_000_000
_MOST_TICKS_PER_JOB = 1e7
_FROM_LAYOUT = "arrival_rates", "durations", "service_rates", "routing", "holding_costs", "pools"


class NetworkParameters(MarkovSystem):
    """What is given replaces that part of the `layout`."""

    layout: LayoutName | None = None
    stations: Annotated[int, Need("between 2 and 300", lambda n: 2 <= n <= 300)] | None = None
    # By class, or a row of those for each period.
    arrival_rates: Row | tuple[Row, ...] | None = None
    # Of the periods. With one for each they repeat; with one fewer the last goes on for ever.
    durations: tuple[Positive, ...] | None = None
    load: Load | None = None
    service_rates: tuple[Row, ...] | None = None
    routing: tuple[tuple[Probability, ...], ...] | None = None
    holding_costs: tuple[Positive, ...] | None = None
    pools: tuple[Servers, ...] | None = None
    abandonment_rates: Row = (0.0,)
    service_scv: tuple[Scv, ...] = (1.0,)
    services: tuple[Distribution, ...] | None = None
    arrival_scv: tuple[Scv, ...] = (1.0,)
    preemptive: bool = True
    idling: bool = False

    def check(self) -> None:
        if self.stations is not None and self.layout not in ("reentrant_1", "reentrant_2"):
            raise ValueError("stations goes with layout=reentrant_1 or layout=reentrant_2")
        if self.services is not None and set(self.service_scv) != {1.0}:
            raise ValueError("give service_scv or services, not both")
        m, phases = self.matrices, self.service_phases.most
        m.check_load()
        server, job_class = m.activities
        outcomes = (np.count_nonzero(m.routing, axis=1)[job_class] + 2).sum() * phases
        places = m.pools[server].sum() * (phases > 1)
        if len(server) > _MOST_ACTIVITIES or max(outcomes, places) > _MOST_ENTRIES:
            raise ValueError("the network has too many service_rates, routes, phases or servers")
        durations = self._given.get("durations", ())
        changes = len(durations) / sum(durations) if len(durations) == len(self._schedule) else 0
        impatience = m.abandonment_rates.max() * m.pools.sum()
        ticks = (self._slot_widths.sum() + changes + impatience) / m.arrival_rates.sum()
        if ticks > _MOST_TICKS_PER_JOB:
            raise ValueError(
                f"the rates lie too far apart: simulating a job would take {ticks:.3g} ticks"
            )

    @cached_property
    def _given(self) -> dict[str, Any]:
        given = {name: value for name in _FROM_LAYOUT if (value := getattr(self, name)) is not None}
        if self.layout is None and self.service_rates is not None:
            if self.arrival_rates is None:
                raise ValueError("service_rates needs arrival_rates beside it, or a layout")
            return given
        values = {**preset(self.layout, self.stations or 2), **given}
        if self.durations is None and np.ndim(values["arrival_rates"][0]) == 0:
            values.pop("durations", None)
        return values

    @cached_property
    def _unscaled(self) -> tuple[Matrices, np.ndarray]:
        """The matrices and each period's arrival rates, before `load` scales them."""
        given = self._given
        classes, servers = len(given["service_rates"][0]), len(given["service_rates"])
        if max(classes, servers) > _MOST_CLASSES:
            raise ValueError(f"service_rates takes up to {_MOST_CLASSES:,} servers and classes")
        for name, value in {**given, "abandonment_rates": self.abandonment_rates}.items():
            sizes = np.hstack(value)
            if ((sizes > 1e100) | ((sizes > 0) & (sizes < 1e-100))).any():
                raise ValueError(f"{name} must lie between 1e-100 and 1e100, where they are not 0")
        rates = _matrix("service_rates", given["service_rates"], classes)
        routing = _matrix("routing", given.get("routing", np.zeros((classes, classes))), classes)
        if len(routing) != classes:
            raise ValueError(f"routing needs a row for each of {classes} classes: {len(routing)}")
        rows = given["arrival_rates"]
        schedule = _matrix("arrival_rates", rows if np.ndim(rows[0]) else [rows], classes)
        durations = np.array(given.get("durations", ()))
        if len(schedule) - len(durations) not in (0, 1) or len(durations) == len(schedule) == 1:
            raise ValueError(
                "durations goes with several rows of arrival_rates: one for each row, or for each "
                f"but the last; got {len(durations)} for {len(schedule)}"
            )
        repeats = len(durations) == len(schedule)
        arrivals = durations @ schedule / durations.sum() if repeats else schedule[-1]
        if not arrivals.any():
            raise ValueError("arrival_rates must not all be zero in the long run")
        matrices = Matrices(
            arrivals,
            rates,
            routing,
            np.array(per_item("holding_costs", tuple(given.get("holding_costs", [1.0])), classes)),
            np.array(per_item("pools", tuple(given.get("pools", [1])), servers)),
            np.array(per_item("abandonment_rates", self.abandonment_rates, classes)),
        )
        matrices.check_routes()
        return matrices, schedule

    @cached_property
    def _scale(self) -> float:
        if self.load is None:
            return 1.0
        matrices = self._unscaled[0]
        return self.load / replace(matrices, abandonment_rates=np.zeros(matrices.classes)).load

    @cached_property
    def matrices(self) -> Matrices:
        """The network, with its long-run arrival rates."""
        given = self._unscaled[0]
        if self.load is None:
            return given
        return replace(given, arrival_rates=self._scale * given.arrival_rates)

    @property
    def _schedule(self) -> np.ndarray:
        return self._scale * self._unscaled[1]

    @property
    def _fastest(self) -> np.ndarray:
        """The highest rate at which a server of each pool can end a phase."""
        return (self.matrices.service_rates * self.service_phases.rates.max(axis=1)).max(axis=1)

    @property
    def _slot_widths(self) -> np.ndarray:
        arrivals = self._schedule.max(axis=0) * self.arrival_phases.rates.max(axis=1)
        return np.append(self._fastest * self.matrices.pools, arrivals)

    @cached_property
    def service_phases(self) -> Phases:
        if self.services is None:
            return self._fitted("service_scv", self.service_scv)
        return phases_of(per_item("services", self.services, self.matrices.classes), "services")

    @cached_property
    def arrival_phases(self) -> Phases:
        return self._fitted("arrival_scv", self.arrival_scv)

    def _fitted(self, name: str, scv: tuple[float, ...]) -> Phases:
        return phases_of(per_item(name, tuple(map(with_scv, scv)), self.matrices.classes), name)

    @property
    def is_piecewise(self) -> bool:
        return len(self._unscaled[1]) > 1

    @property
    def is_joint(self) -> bool:
        """Whether a server's choice needs more than the jobs: what the others do, or the time."""
        m = self.matrices
        coupled = m.class_servers.max() > 1 or m.abandonment_rates.any()
        return bool(coupled or self.is_piecewise or not self.preemptive)

    @cached_property
    def constants(self) -> Constants:
        m, services, gaps = self.matrices, self.service_phases, self.arrival_phases
        schedule, widths = self._schedule, self._slot_widths
        server, job_class = m.activities
        rate = m.service_rates[server, job_class]
        by_class = np.lexsort((-rate, job_class))
        # The exit comes last in each row of routes.
        routes = np.column_stack([m.routing, m.exits])
        origin, target = np.nonzero(routes)
        last = np.append(origin[1:] != origin[:-1], True)
        has_choice = len(rate) > m.servers or m.shares_classes
        # The jobs that can have a phase: the oldest of a class, or those that an activity holds.
        places = m.class_servers if self.preemptive else m.pools[server]
        ends = np.cumsum([*self._given.get("durations", ()), np.inf])[: len(schedule)]
        return pack(
            classes=m.classes,
            servers=m.servers,
            activities=len(rate),
            joint=self.is_joint,
            preemptive=self.preemptive,
            idling=self.idling,
            # A network that holds no choice is asked all the same, so that it has steps.
            fewest_options=2 if has_choice or self.idling else 1,
            arrival_rate=m.arrival_rates.sum(),
            holding=m.holding_costs,
            abandonment=m.abandonment_rates,
            pools=m.pools,
            # Activities, in compressed rows by server.
            first=row_starts(server, m.servers),
            server=server.astype(np.uint32),
            job_class=job_class.astype(np.uint32),
            rate=rate,
            # The same by class, the fastest first.
            class_first=row_starts(job_class[by_class], m.classes),
            class_activities=by_class.astype(np.uint32),
            class_servers=m.class_servers,
            # Routes, in compressed rows by class, with their cumulative probabilities.
            first_route=row_starts(origin, m.classes),
            onward=np.where(target == m.classes, EXIT, target),
            route_ends=np.where(last, np.inf, routes.cumsum(axis=1)[origin, target]),
            # Groups of servers, as linked lists.
            group=m.groups.astype(np.int64),
            group_head=np.unique(m.groups, return_index=True)[1],
            next_in_group=_next_equal(m.groups),
            schedule=schedule,
            period_ends=ends,
            phase_rates=services.rates,
            proceed=services.proceed,
            later_phases=services.most - 1,
            gap_rates=gaps.rates,
            gap_proceed=gaps.proceed,
            first_place=np.append(0, places.cumsum()),
            places=places.sum() * (services.most > 1),
            fastest=self._fastest,
            slots=len(widths),
            **alias_table(widths),
            **transitions(m, services, gaps),
        )


def _matrix(name: str, rows: Any, classes: int) -> np.ndarray:
    for row in rows:
        if len(row) != classes:
            raise ValueError(
                f"{name} needs rows with a value for each of {classes} classes, got {len(row)}"
            )
    return np.array(rows, float)


def _next_equal(labels: np.ndarray) -> np.ndarray:
    order, following = np.argsort(labels, kind="stable"), np.full(len(labels), NOBODY)
    same = np.diff(labels[order]) == 0
    following[order[:-1][same]] = order[1:][same]
    return following
