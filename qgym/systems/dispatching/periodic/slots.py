"""The compiled dynamics of a slot: in stages for the solver, and all at once for the simulator."""

from functools import cache

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.base.streams import EVENTS, SIZES, below, uniform
from qgym.engine.layout import Layout, array
from qgym.engine.system import COST, DECIDE, NO_ACTION, Totals


class Observation(Layout):
    jobs: np.ndarray = array("kinds")
    # Each of these has one entry or none: the band of the job's weight, and its booked server.
    weight_band: np.ndarray = array("has_bands")
    booked: np.ndarray = array("has_bookings")


class Variables(Observation):
    # The server whose departures come next. After the last one, the next job's weight is drawn.
    stage: int


class State(Variables):
    due: bool


class Tally(Layout):
    """The cost, and then the system's `measures`."""

    cost: float
    wait: float
    sojourn: float
    late: float
    jobs: float
    rescheduled: float
    busy: np.ndarray = array("kinds")
    sent: np.ndarray = array("kinds")


class PeriodicTotals(Totals):
    """From the cost on, these are a `Tally`."""

    measures: np.ndarray = array("measures")


@compiled
def _stages(p: Constants) -> int:
    return len(p.kinds) + p.has_bands


@compiled
def rates(s: np.ndarray, p: Constants, out: np.ndarray) -> None:
    v = Variables(s, p)
    servers, stage, speed = len(p.kinds), v.stage, _stages(p) / p.batch
    for j in range(len(out)):
        out[j] = speed / len(p.weights) * (stage == servers and j < len(p.weights))
    if stage < servers:
        most, left = min(v.jobs[stage], p.more.shape[1]), 1.0
        for j in range(most):
            out[j] = speed * (left - p.more[p.kinds[stage], j])
            left = p.more[p.kinds[stage], j]
        out[most] = speed * left


@compiled
def fire(s: np.ndarray, outcome: int, p: Constants, tally: np.ndarray) -> bool:
    v = Variables(s, p)
    stage = v.stage
    if stage < len(p.kinds):
        v.jobs[stage] -= outcome
    else:
        v.weight_band[0] += outcome
    v.stage = (stage + 1) % _stages(p)
    return stage + 1 == _stages(p)


@compiled
def accrue(s: np.ndarray, p: Constants, dt: float, tally: np.ndarray) -> None:
    v = Variables(s, p)
    if v.stage < len(p.kinds):
        _occupy(v.jobs, v.stage, p, dt * _stages(p), Tally(tally, p))


@compiled
def weight_of(obs: np.ndarray, p: Constants) -> float:
    """The factor on the new job's cost."""
    return p.weights[Observation(obs, p).weight_band[0] if p.has_bands else 0]


@compiled
def _occupy(jobs: np.ndarray, server: int, p: Constants, span: float, tally: Tally) -> None:
    """Add a server's mean utilisation and mean number of jobs during the coming slot."""
    kind, listed = p.kinds[server], min(jobs[server], p.more.shape[1])
    busy = p.busy[kind, listed]
    tally.busy[server] += span * busy
    tally.jobs += span * (p.busy_sums[kind, listed] + (jobs[server] - listed) * busy)


@compiled
def job_cost(kind: int, found: int, p: Constants) -> float:
    """The expected cost of a job of weight 1 that finds so many others."""
    late = p.late[kind, min(found, p.late.shape[1] - 1)]
    return p.holding * (found + p.own_service) / p.rates[kind] + late


@compiled
def join(s: np.ndarray, server: int, weight: float, p: Constants, tally: Tally) -> None:
    jobs = Observation(s, p).jobs
    kind, found = p.kinds[server], jobs[server]
    tally.cost += weight * job_cost(kind, found, p)
    tally.wait += found / p.rates[kind]
    tally.sojourn += (found + 1) / p.rates[kind]
    tally.late += p.late[kind, min(found, p.late.shape[1] - 1)]
    tally.sent[server] += 1.0
    jobs[server] += 1


@cache
def whole_slot_step(act: Kernel) -> Kernel:
    """The simulator's step, which passes all the stages of a slot at once."""

    @compiled
    def step(s: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray) -> int:
        state, sums, tally = State(s, p), Totals(totals), totals[COST:]
        if action != NO_ACTION:
            if act(s, action, p, tally):
                return DECIDE
        elif state.due:
            return DECIDE
        for i in range(len(p.kinds)):
            _occupy(state.jobs, i, p, p.batch, Tally(tally, p))
            # Every server draws, busy or not, so that all policies meet the same services.
            chance, served = uniform(rng, EVENTS), 0
            while served < p.more.shape[1] and chance < p.more[p.kinds[i], served]:
                served += 1
            state.jobs[i] = max(state.jobs[i] - served, 0)
        if p.has_bands:
            state.weight_band[0] = below(rng, SIZES, len(p.weights))
        sums.span += p.batch
        sums.time += p.interval
        state.due = True
        return DECIDE

    return step
