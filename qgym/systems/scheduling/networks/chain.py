"""The Markov declaration of `network`, for exact costs. Every group chooses after every event.

The decisions show the same observations as in the steps, so a table solved here runs there.
The solver cuts off the population, not each class. Only arrivals can then be blocked at the cut,
so a job is never stuck behind a full class.
"""

from typing import Any

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.layout import Layout, array
from qgym.systems.scheduling.networks.choices import (
    Allocation,
    add_servers,
    apply_choice,
    close_round,
    find_choice,
)
from qgym.systems.scheduling.networks.model import EXIT, Matrices
from qgym.systems.scheduling.networks.phases import Phases

_SERVICE, _ARRIVAL, _ABANDONMENT = range(3)
_NEXT_PHASE = -2


class Variables(Allocation):
    population: int
    # Under preemption, the servers on each activity.
    working: np.ndarray = array("activities")
    gap_phases: np.ndarray = array("classes")
    # How many of an activity's jobs are in each phase after the first.
    advanced: np.ndarray = array("activities", "later_phases")


class Tally(Layout):
    cost: float
    departures: float
    abandonments: float
    jobs: np.ndarray = array("classes")
    utilisations: np.ndarray = array("servers")


def transitions(m: Matrices, services: Phases, gaps: Phases) -> dict[str, Any]:
    """A row for each event: its kind, its activity or class, its phase, and where the job goes."""
    rows: list[tuple[Any, ...]] = []

    def add(kind: int, who: Any, k: Any, rate: float, phases: Phases, routes: Any) -> None:
        for phase in np.flatnonzero(phases.rates[k]):
            leaving, proceed = rate * phases.rates[k, phase], phases.proceed[k, phase]
            outcomes = [(_NEXT_PHASE, proceed), *((to, x * (1 - proceed)) for to, x in routes)]
            rows.extend((kind, who, phase, to, leaving * x) for to, x in outcomes if x)

    exits = m.exits
    for a, (server, k) in enumerate(zip(*m.activities, strict=True)):
        routes = [(EXIT, exits[k]), *((j, m.routing[k, j]) for j in np.flatnonzero(m.routing[k]))]
        add(_SERVICE, a, k, m.service_rates[server, k], services, routes)
    for k in np.flatnonzero(m.arrival_rates):
        add(_ARRIVAL, k, k, m.arrival_rates[k], gaps, [(k, 1.0)])
    rows += [(_ABANDONMENT, k, 0, EXIT, x) for k, x in enumerate(m.abandonment_rates) if x]
    table = np.array(rows)
    return {"transitions": table[:, :-1].astype(np.int64), "transition_rates": table[:, -1]}


@compiled
def _at_work(v: Variables, activity: int, p: Constants) -> int:
    return v.working[activity] + v.serving[activity]


@compiled
def rates(s: np.ndarray, p: Constants, out: np.ndarray) -> None:
    v = Variables(s, p)
    for event in range(len(p.transitions)):
        kind, who, phase = p.transitions[event, 0], p.transitions[event, 1], p.transitions[event, 2]
        if kind == _ARRIVAL:
            count = int(v.gap_phases[who] == phase)
        elif kind == _ABANDONMENT:
            count = v.jobs[who]
            for i in range(p.class_first[who], p.class_first[who + 1]):
                count -= _at_work(v, p.class_activities[i], p)
        elif phase:
            # A preempted job keeps its phase, and waits.
            count = min(v.advanced[who, phase - 1], _at_work(v, who, p))
        else:
            count = _at_work(v, who, p)
            for later in range(p.later_phases):
                count = max(count - v.advanced[who, later], 0)
        out[event] = count * p.transition_rates[event]


@compiled
def _choose_from(v: Variables, group: int, server: int, p: Constants) -> bool:
    """Go on with this group's round, and then with the later groups', until there is a choice."""
    while not find_choice(v, server, p):
        if p.preemptive:
            close_round(v, group, v.working, p)
        group += 1
        if group == len(p.group_head):
            v.server = 0
            return False
        server = p.group_head[group]
    return True


@compiled
def fire(s: np.ndarray, event: int, p: Constants, tally: np.ndarray) -> bool:
    v, sums = Variables(s, p), Tally(tally, p)
    kind, who = p.transitions[event, 0], p.transitions[event, 1]
    phase, onward = p.transitions[event, 2], p.transitions[event, 3]
    if kind == _ARRIVAL:
        v.gap_phases[who] = phase + 1 if onward == _NEXT_PHASE else 0
    elif kind == _SERVICE:
        if phase:
            v.advanced[who, phase - 1] -= 1
        if onward == _NEXT_PHASE:
            v.advanced[who, phase] += 1
    if onward == _NEXT_PHASE:
        return False
    if kind != _ARRIVAL:
        v.jobs[np.int64(p.job_class[who]) if kind == _SERVICE else who] -= 1
        v.population -= 1
    if onward != EXIT:
        v.jobs[onward] += 1
        v.population += 1
    sums.departures += kind == _SERVICE and onward == EXIT
    sums.abandonments += kind == _ABANDONMENT
    if kind == _SERVICE and not p.preemptive:
        add_servers(v, who, -1, p)
    for a in range(p.activities):
        v.working[a] = 0
    return _choose_from(v, 0, p.group_head[0], p)


@compiled
def act(s: np.ndarray, action: int, p: Constants, tally: np.ndarray) -> bool:
    v = Variables(s, p)
    return _choose_from(v, p.group[v.server], apply_choice(v, action, p), p)


@compiled
def accrue(s: np.ndarray, p: Constants, dt: float, tally: np.ndarray) -> None:
    v, sums = Variables(s, p), Tally(tally, p)
    for k in range(p.classes):
        sums.cost += dt * p.holding[k] * v.jobs[k]
        sums.jobs[k] += dt * v.jobs[k]
    for a in range(p.activities):
        sums.utilisations[p.server[a]] += dt * _at_work(v, a, p) / p.pools[p.server[a]]
