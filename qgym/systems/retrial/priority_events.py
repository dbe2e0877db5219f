"""What arrivals, completions and actions do in `priority_retrial`, and its job-level step."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import ARRIVALS, CLOCKS, SIZES, SPARE, exponential, uniform
from qgym.engine.layout import Layout, array
from qgym.engine.system import DECIDE, NO_ACTION, WAITING
from qgym.engine.tally import Tally, measures_of, totals_with
from qgym.workload.sampling import draw

# The lines in which customers wait. An action names one of them.
LINES = ("queue_0", "queue_1", "orbit_0", "orbit_1")
QUEUE_0, QUEUE_1, ORBIT_0, ORBIT_1 = range(len(LINES))
# What `server` holds. To the last two, add the class.
IDLE, SERVING, RETRYING = 0, 1, 3
# What `event` holds. To the last, add the class.
NONE, FREED, BLOCKED = range(3)


class Observation(Layout):
    lines: np.ndarray = array(len(LINES))
    server: int
    event: int


class PhasedState(Observation):
    phase: int


class TimedState(Observation):
    """Each time left is UNDRAWN until it is needed."""

    until_finish: float
    until_arrival: float


class RetrialTally(Tally):
    mean: np.ndarray = array(len(LINES))
    busy: np.ndarray = array(2)
    empty_fraction: float
    mean_idle_orbit: float
    throughput: float


MEASURES = measures_of(RetrialTally, mean=LINES, busy=range(2))
TimedTotals = totals_with(RetrialTally)
UNDRAWN = -1.0
_EVENTS_PER_STEP = 10_000


@compiled
def allowed(state: np.ndarray, line: int, p: Constants) -> bool:
    s = Observation(state)
    if s.event == FREED:
        return s.lines[line] > 0
    return s.event == BLOCKED + line % 2 and (line < ORBIT_0 or p.may_orbit[line % 2])


@compiled
def _choose(s: Observation, line: int) -> bool:
    """Serve from this line if the server is free, or else put the blocked customer in it."""
    if s.event == FREED:
        # A customer counts as in orbit until the retrial succeeds.
        s.lines[line] -= line < ORBIT_0
        s.server = SERVING + line
    else:
        s.lines[line] += 1
    s.event = NONE
    return False


@compiled
def is_serving(s: Observation) -> bool:
    return SERVING <= s.server < RETRYING


@compiled
def arrive(s: Observation, kind: int, p: Constants) -> bool:
    """An arrival, which takes a server that is not serving. Returns whether to decide."""
    if not is_serving(s):
        s.server = SERVING + kind
    elif p.may_orbit[kind]:
        s.event = BLOCKED + kind
    else:
        s.lines[kind] += 1
    return s.event != NONE


@compiled
def finish(s: Observation, p: Constants, tally: RetrialTally) -> bool:
    """The end of a service or a retrial. Returns whether to decide."""
    if s.server >= RETRYING:
        kind = s.server - RETRYING
        s.lines[ORBIT_0 + kind] -= 1
        s.server = SERVING + kind
        return False
    tally.throughput += 1
    choices, last = 0, 0
    for line in range(len(LINES)):
        if s.lines[line] > 0:
            choices, last = choices + 1, line
    s.server, s.event = IDLE, FREED if choices else NONE
    return _choose(s, last) if choices == 1 else choices > 1


@compiled
def elapse(s: Observation, p: Constants, dt: float, tally: RetrialTally) -> None:
    for line in range(len(LINES)):
        tally.cost += dt * p.costs[line] * s.lines[line]
        tally.mean[line] += dt * s.lines[line]
    if is_serving(s):
        tally.busy[s.server - SERVING] += dt
    else:
        tally.empty_fraction += dt * (s.server == IDLE)
        tally.mean_idle_orbit += dt * (s.lines[ORBIT_0] + s.lines[ORBIT_1])


@compiled
def act(state: np.ndarray, line: int, p: Constants, sums: np.ndarray) -> bool:
    return _choose(Observation(state), line)


@compiled
def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
    elapse(Observation(state), p, dt, RetrialTally(sums))


@compiled
def step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray) -> int:
    s, totals = TimedState(state), TimedTotals(sums)
    if action != NO_ACTION:
        _choose(s, action)
    for _ in range(_EVENTS_PER_STEP):
        if s.event != NONE:
            return DECIDE
        if s.until_finish == UNDRAWN and s.server != IDLE:
            # With a stream for each class, the k-th service of a class is alike for all policies.
            activity = s.server - SERVING
            stream = SIZES if activity == 0 else SPARE if activity == 1 else CLOCKS
            s.until_finish = draw(p.codes[activity], rng, stream)
        if s.until_arrival == UNDRAWN:
            s.until_arrival = exponential(rng, ARRIVALS) / p.arrival_rate
        finishing = s.server != IDLE and s.until_finish <= s.until_arrival
        dt = s.until_finish if finishing else s.until_arrival
        elapse(s, p, dt, totals)
        totals.span += dt
        totals.time += dt
        if finishing:
            s.until_finish = UNDRAWN
            s.until_arrival -= dt
            finish(s, p, totals)
        else:
            # An arrival cuts a retrial short, but not a service.
            s.until_finish = s.until_finish - dt if is_serving(s) else UNDRAWN
            s.until_arrival = UNDRAWN
            arrive(s, int(uniform(rng, ARRIVALS) * p.arrival_rate >= p.arrival_rates[0]), p)
    return DECIDE if s.event != NONE else WAITING


@compiled
def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    for i in range(len(obs)):
        out[i] = obs[i]
    _choose(Observation(out), action)
    return 0.0
