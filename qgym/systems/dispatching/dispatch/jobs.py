"""What every discipline shares: the next job, the totals, and the outline of a step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.base.streams import EVENTS, SIZES, weighted
from qgym.engine.histogram import CELLS, COLUMNS, count_in
from qgym.engine.layout import Layout, array
from qgym.engine.system import CROWDED, DECIDE, ENDED, NO_ACTION, Dynamics, Totals
from qgym.workload.sampling import draw
from qgym.workload.traces.streaming import draw_arrival_gap

# The stages of a run: no job has come yet, a decision is due, or the episode is over.
FRESH, DUE, OVER = range(3)
# Up to this many servers have a busy time each; more share one.
MOST_METERED = 64


class Observation(Layout):
    """Backlogs are times, and sizes are work."""

    backlogs: np.ndarray = array("servers")
    # The new job has one size, or one for each server.
    sizes: np.ndarray = array("width")
    jobs: np.ndarray = array("servers")
    # The remaining times of each server's first jobs, in order of service. FIFO shows none.
    remaining: np.ndarray = array("servers", "depth")
    # The initial times of the same jobs, which only preemptive SPT shows.
    initial: np.ndarray = array("servers", "initial_depth")


class State(Observation):
    """Each engine adds the fields that hold its queues."""

    clock: float
    stage: float
    arrived: float
    arrival_phase: int


class DispatchTotals(Totals):
    # The integral of the number of jobs. FIFO leaves it out, since it equals the cost.
    job_time: float
    busy: np.ndarray = array(MOST_METERED)
    histogram: np.ndarray = array(CELLS, len(COLUMNS))


class Engine(NamedTuple):
    """One way to hold the queues.

    start(obs, p) gives a state that shows the observation.
    enlarge(states, p) gives rows of states with twice the room, or raises RunawayError.
    """

    dynamics: Dynamics
    start: Callable[[np.ndarray, Constants], np.ndarray]
    enlarge: Callable[[np.ndarray, Constants], np.ndarray]
    has_trees: bool = False


@compiled
def count_sojourn(sojourn: float, p: Constants, totals: np.ndarray) -> None:
    count_in(DispatchTotals(totals).histogram, sojourn * p.per_unit)


@compiled
def count_busy(server: int, time: float, p: Constants, totals: np.ndarray) -> None:
    DispatchTotals(totals).busy[np.uint64(server * (p.servers <= MOST_METERED))] += time


@compiled
def service_time(obs: np.ndarray, server: int, p: Constants) -> float:
    """The time that the new job needs at a server."""
    size = Observation(obs, p).sizes[np.uint64(server * (p.width > 1))]
    return size / p.speed[np.uint64(server)]


@compiled(inline=False)
def vary(
    sizes: np.ndarray, code: np.ndarray, afresh: bool, skills: np.ndarray, rng: np.ndarray
) -> None:
    """Turn the size in `sizes[0]` into one for each server.

    `skills` has a row for each server and a column for each type; its last row is their mix.
    """
    kind = weighted(rng, EVENTS, skills[len(sizes)]) if skills.shape[1] > 1 else 0
    size = sizes[0]
    for i in range(len(sizes)):
        if afresh and i > 0:
            size = draw(code, rng, SIZES)
        sizes[i] = size / skills[i, kind]


@compiled
def _next_job(s: State, p: Constants, rng: np.ndarray) -> float:
    """Show the next job's size, and return the time until it arrives."""
    if len(p.trace_times):
        row = int(s.arrived)
        gap = (p.trace_times[row] - p.trace_times[max(row - 1, 0)]) * p.stretch
        size = p.trace_sizes[row]
    else:
        gap, phase = draw_arrival_gap(p.arrivals, int(s.arrived), s.arrival_phase, rng)
        s.arrival_phase = phase
        size = draw(p.sizes, rng, SIZES)
    s.arrived += 1.0
    s.sizes[0] = size
    if p.varied:
        vary(s.sizes, p.sizes, p.queue_specific, p.skills, rng)
    return gap


def stepping(admit: Kernel, elapse: Kernel) -> Kernel:
    """The step of the queues that these two functions describe.

    admit(state, server, p, totals) queues the new job and says whether room is running out.
    elapse(state, time, p, totals) serves for that time, or until all is done if it is infinite,
    and returns the time that passed.
    """

    @compiled
    def step(
        state: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray
    ) -> int:
        s, sums = State(state, p), Totals(totals)
        if s.stage == OVER:
            return ENDED
        status = DECIDE
        if action != NO_ACTION:
            sums.span += 1.0
            if admit(state, action, p, totals):
                status = CROWDED
        elif s.stage == DUE:
            return DECIDE
        if s.arrived < p.episode:
            s.stage = DUE
            gap = _next_job(s, p, rng)
        else:
            s.stage, gap, status = OVER, np.inf, ENDED
            for i in range(p.width):
                s.sizes[i] = 0.0
        elapsed = elapse(state, gap, p, totals)
        sums.time += elapsed
        return status

    return step
