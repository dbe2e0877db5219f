"""The step of any network: pools, shared classes, abandonment, schedules, preemptive or not.

Under preemption a group makes its whole allocation when a tick first needs it, without knowing
whose tick it is. Without preemption it chooses when an event frees a server or brings a job.
`ticks.py` has the method, and `choices.py` the rules of a round.

Abandonment has no bound on its rate, and so no slot. Each job's patience races against the ticks
on a random stream of its own, which leaves the ticks of paired runs in step.
"""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import CLOCKS, SPARE, exponential, uniform
from qgym.engine.layout import array
from qgym.engine.system import DECIDE, NO_ACTION, WAITING
from qgym.systems.scheduling.networks.choices import (
    NOBODY,
    add_servers,
    apply_choice,
    close_round,
    find_choice,
)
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


class JointState(State):
    period: int
    # The abandonment rate if every job were waiting.
    impatience: float
    # The slot of a tick that is yet to take effect. Past the slots, a class's patience has run out.
    slot: int
    # The groups from `next_group` up to `end_group` are yet to choose, and then `last_group`.
    end_group: int
    last_group: int
    # Under preemption, the servers on each activity.
    working: np.ndarray = array("activities")
    phases: np.ndarray = array("places")


def start(s: JointState, p: Constants) -> None:
    """Fill in what follows from the observation."""
    s.period = min(int(np.searchsorted(p.period_ends, s.time, "right")), len(p.period_ends) - 1)
    s.impatience = p.abandonment @ s.jobs
    s.slot = s.last_group = NOBODY
    s.end_group = len(p.group_head) if s.eager or not p.preemptive else 0


@compiled
def _group_of(k: int, p: Constants) -> int:
    return p.group[p.server[p.class_activities[p.class_first[k]]]]


@compiled
def _call_groups(s: JointState, one: int, other: int, p: Constants) -> None:
    """After a change at these two groups, line up those that choose before the next tick."""
    if s.eager or (p.idling and not p.preemptive):
        s.next_group, s.end_group = 0, len(p.group_head)
    elif not p.preemptive:
        s.next_group, s.end_group = min(one, other), min(one, other) + 1
        s.last_group = NOBODY if one == other else max(one, other)


@compiled
def _move(s: JointState, totals: NetworkTotals, origin: int, onward: int, p: Constants) -> None:
    """A job changes class. EXIT at either end stands for the outside."""
    for k, count in ((origin, -1.0), (onward, 1.0)):
        if k != EXIT:
            add_jobs(s, totals, k, count, p)
            s.impatience = (s.impatience + count * p.abandonment[k]) * (s.population > 0)
    count_event(s, totals)
    one, other = origin if origin != EXIT else onward, onward if onward != EXIT else origin
    _call_groups(s, _group_of(one, p), _group_of(other, p), p)


@compiled
def _drop_phase(s: JointState, row: int, place: int, p: Constants) -> None:
    """The job in this place has left, and the younger ones of its row move up."""
    end = p.first_place[row + 1]
    if p.later_phases and place < end:
        for i in range(place, end - 1):
            s.phases[i] = s.phases[i + 1]
        s.phases[end - 1] = 0


@compiled
def _served_before(s: JointState, k: int, activity: int, p: Constants) -> int:
    """Under preemption the oldest jobs have the fastest servers. NOBODY counts them all."""
    count = 0
    for i in range(p.class_first[k], p.class_first[k + 1]):
        if p.class_activities[i] == activity:
            break
        count += int(s.working[p.class_activities[i]])
    return count


@compiled
def _tick_pool(s: JointState, totals: NetworkTotals, pool: int, p: Constants) -> tuple[int, int]:
    member = int(s.level / p.fastest[pool])
    level, a = max(s.level - member * p.fastest[pool], 0.0), np.int64(p.first[pool])
    counts = s.working if p.preemptive else s.serving
    while member >= counts[a]:
        member, a = member - int(counts[a]), a + 1
        if a == p.first[pool + 1]:
            return EXIT, EXIT
    k, phase, place = int(np.int64(p.job_class[a])), 0, 0
    row = k if p.preemptive else a
    if p.later_phases:
        place = p.first_place[row] + member + (_served_before(s, k, a, p) if p.preemptive else 0)
        phase = int(s.phases[place])
    rate, proceed = p.rate[a] * p.phase_rates[k, phase], p.proceed[k, phase]
    if level >= rate:
        return EXIT, EXIT
    totals.busy_time[pool] += 1 / rate
    if level < rate * proceed:
        s.phases[place] += 1
        return EXIT, EXIT
    _drop_phase(s, row, place, p)
    if not p.preemptive:
        add_servers(s, a, -1.0, p)
    onward = route(k, (level / rate - proceed) / (1 - proceed), p)
    totals.departures += onward == EXIT
    return k, onward


@compiled
def _tick_arrivals(s: JointState, k: int, p: Constants) -> tuple[int, int]:
    phase = int(s.gap_phases[k])
    rate = p.schedule[s.period, k] * p.gap_rates[k, phase]
    if s.level >= rate:
        return EXIT, EXIT
    arrives = s.level >= rate * p.gap_proceed[k, phase]
    s.gap_phases[k] = 0 if arrives else phase + 1
    return EXIT, k if arrives else EXIT


@compiled
def _tick_patience(s: JointState, totals: NetworkTotals, k: int, p: Constants) -> tuple[int, int]:
    """The level is the job's place in its class. It leaves unless it is in service."""
    if s.level < (_served_before(s, k, NOBODY, p) if p.preemptive else s.in_service[k]):
        return EXIT, EXIT
    if p.preemptive:
        _drop_phase(s, k, p.first_place[k] + int(s.level), p)
    totals.abandonments += 1
    return k, EXIT


@compiled
def _draw(s: JointState, rng: np.ndarray, p: Constants) -> int:
    """Set the next tick. Returns the group whose allocation it needs, or NOBODY."""
    point = np.inf
    if s.impatience > 0:
        point = uniform(rng, SPARE) * (p.tick_rate + s.impatience)
    if point >= s.impatience:
        s.slot, s.level = draw_tick(rng, p)
        return p.group[s.slot] if s.slot < p.servers else NOBODY
    for k in range(p.classes):
        if point < p.abandonment[k] * s.jobs[k]:
            s.slot, s.level = p.slots + k, point / p.abandonment[k]
            return _group_of(k, p)
        point -= p.abandonment[k] * s.jobs[k]
    return NOBODY


@compiled
def _wait(s: JointState, totals: NetworkTotals, rng: np.ndarray, p: Constants) -> bool:
    """Pass the time to the next tick. Returns False if the period or the run ends first."""
    dt = (exponential(rng, CLOCKS) if s.sampled else 1.0) / (p.tick_rate + s.impatience)
    period_left, run_left = p.period_ends[s.period] - s.time, s.end_time - s.clock
    pass_time(s, totals, min(dt, period_left, run_left))
    if run_left <= min(dt, period_left):
        s.events_left = 0
        return False
    if dt < period_left:
        s.time += dt * (period_left < np.inf)
        return True
    s.period = (s.period + 1) % len(p.period_ends)
    s.time = p.period_ends[s.period - 1] if s.period else 0.0
    s.changes += 1
    _call_groups(s, 0, 0, p)
    return False


@compiled
def step(flat: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray) -> int:
    s, totals = JointState(flat, p), NetworkTotals(sums, p)
    group, server = NOBODY, NOBODY
    if action != NO_ACTION:
        group, server = p.group[s.server], apply_choice(s, action, p)
    elif s.due:
        return DECIDE
    s.due, ticks = False, 0
    while True:
        if group != NOBODY:
            if find_choice(s, server, p):
                s.due = True
                return DECIDE
            if p.preemptive:
                close_round(s, group, s.working, p)
                s.chosen_at[group] = s.changes
        group = NOBODY
        if s.slot != NOBODY:
            slot, s.slot = s.slot, NOBODY
            if slot < p.servers:
                origin, onward = _tick_pool(s, totals, slot, p)
            elif slot < p.slots:
                origin, onward = _tick_arrivals(s, slot - p.servers, p)
            else:
                origin, onward = _tick_patience(s, totals, slot - p.slots, p)
            if origin != EXIT or onward != EXIT:
                _move(s, totals, origin, onward, p)
        if s.events_left <= 0:
            return end_run(s, totals, p)
        if s.next_group < s.end_group:
            group = s.next_group
            s.next_group += 1
        elif s.last_group != NOBODY:
            group, s.last_group = s.last_group, NOBODY
        elif ticks == TICKS_PER_STEP:
            return WAITING
        else:
            ticks += 1
            needed = _draw(s, rng, p) if _wait(s, totals, rng, p) else NOBODY
            if p.preemptive and needed != NOBODY and s.chosen_at[needed] != s.changes:
                group = needed
        server = p.group_head[max(group, 0)]
