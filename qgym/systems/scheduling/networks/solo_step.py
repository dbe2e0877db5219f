"""The step of a preemptive network in which each class has one server, and nobody abandons.

Each server then chooses alone. A tick costs one draw and one comparison, and an event touches the
classes of two servers. `ticks.py` has the method.
"""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import CLOCKS, exponential
from qgym.engine.layout import array
from qgym.engine.system import DECIDE, NO_ACTION, UNBOUNDED, WAITING
from qgym.systems.scheduling.networks.model import EXIT
from qgym.systems.scheduling.networks.ticks import (
    TICKS_PER_STEP,
    NetworkTotals,
    State,
    add_jobs,
    count_event,
    draw_tick,
    end_run,
    pass_time,
    route,
)

_OPEN = -1


class SoloState(State):
    # The phase of each class's oldest job, and its rate there.
    phases: np.ndarray = array("classes")
    rates: np.ndarray = array("classes")
    # By slot: the highest rate that an allowed choice gives, and the action if only one is allowed.
    top_rates: np.ndarray = array("slots")
    forced: np.ndarray = array("slots")
    chosen: np.ndarray = array("servers")


def start(s: SoloState, p: Constants) -> None:
    """Fill in what follows from the jobs."""
    s.rates = p.rate[p.class_activities] * p.phase_rates[:, 0]
    s.top_rates[p.servers :] = p.schedule[0] * p.gap_rates[:, 0]
    for server in range(p.servers):
        getattr(_review, "py_func", _review)(s, server, p)


@compiled
def _review(s: SoloState, server: int, p: Constants) -> None:
    top, options, action = 0.0, 0, p.classes
    for a in range(p.first[server], p.first[server + 1]):
        k = p.job_class[a]
        has_work = s.jobs[k] > 0
        top = max(top, s.rates[k] * has_work)
        options += has_work
        action = np.int64(k) if has_work else action
    s.top_rates[server] = top
    s.forced[server] = _OPEN if options >= p.fewest_options - p.idling else action


@compiled
def _join(s: SoloState, totals: NetworkTotals, k: int, p: Constants) -> None:
    add_jobs(s, totals, k, 1.0, p)
    _review(s, p.server[p.class_activities[k]], p)


@compiled
def _end_gap_phase(s: SoloState, totals: NetworkTotals, k: int, level: float, p: Constants) -> None:
    slot, phase = p.servers + k, int(s.gap_phases[k])
    arrives = level >= s.top_rates[slot] * p.gap_proceed[k, phase]
    s.gap_phases[k] = phase = 0 if arrives else phase + 1
    s.top_rates[slot] = p.schedule[0, k] * p.gap_rates[k, phase]
    if arrives:
        _join(s, totals, k, p)
        count_event(s, totals)
        s.next_group = 0


@compiled
def _end_phase(
    s: SoloState, totals: NetworkTotals, server: int, k: int, level: float, p: Constants
) -> None:
    mean = 1 / s.rates[k]
    totals.busy_time[server] += mean
    chance = level * mean
    if p.later_phases:
        phase = np.uint32(np.int64(s.phases[k]))
        proceed = p.proceed[k, phase]
        s.phases[k] = phase = np.uint32((phase + 1) * (chance < proceed))
        s.rates[k] = p.rate[p.class_activities[k]] * p.phase_rates[k, phase]
        if phase:
            _review(s, server, p)
            return
        chance = (chance - proceed) / (1 - proceed)
    add_jobs(s, totals, k, -1.0, p)
    _review(s, server, p)
    onward = route(k, chance, p)
    if onward == EXIT:
        totals.departures += 1
    else:
        _join(s, totals, np.uint32(onward), p)
    count_event(s, totals)
    s.next_group = 0


@compiled
def _ask(s: SoloState, server: int, level: float) -> int:
    s.server, s.level, s.due = server, level, True
    return DECIDE


@compiled
def step(flat: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray) -> int:
    s, totals = SoloState(flat, p), NetworkTotals(sums, p)
    slot, level, ticks_left = np.uint32(s.server), s.level, TICKS_PER_STEP
    if action != NO_ACTION:
        s.chosen[slot], s.chosen_at[slot], s.due = action, s.changes, False
    elif s.due:
        return DECIDE
    else:
        action = p.classes
    while True:
        if slot >= p.servers:
            _end_gap_phase(s, totals, np.uint32(slot - p.servers), level, p)
        elif action < p.classes and level < s.rates[np.uint32(action)]:
            _end_phase(s, totals, slot, np.uint32(action), level, p)
        if s.events_left <= 0:
            return end_run(s, totals, p)
        while s.eager and s.next_group < p.servers:
            s.next_group += 1
            if s.forced[s.next_group - 1] == _OPEN:
                return _ask(s, s.next_group - 1, UNBOUNDED)
        ticks, hit = 0, False
        while not hit and ticks < ticks_left:
            slot, level = draw_tick(rng, p)
            ticks, hit = ticks + 1, level < s.top_rates[slot]
        ticks_left -= ticks
        dt = ticks * p.mean_tick
        if s.sampled:
            dt = 0.0
            for _ in range(ticks):
                dt += exponential(rng, CLOCKS) * p.mean_tick
            if s.clock + dt >= s.end_time:
                pass_time(s, totals, s.end_time - s.clock)
                return end_run(s, totals, p)
        pass_time(s, totals, dt)
        if not hit:
            return WAITING
        action = int(s.forced[slot])
        if action == _OPEN:
            if s.chosen_at[slot] != s.changes:
                return _ask(s, slot, level)
            action = int(s.chosen[slot])
