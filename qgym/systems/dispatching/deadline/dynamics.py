"""The state, the totals and the compiled step."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import ARRIVALS, EVENTS, SIZES, exponential, weighted
from qgym.engine.layout import Layout, array
from qgym.engine.system import DECIDE, NO_ACTION, Totals
from qgym.workload.sampling import draw


class Observation(Layout):
    backlogs: np.ndarray = array("service_times")
    # Each of these has one entry if it is observed, and none otherwise.
    job_class: np.ndarray = array("shows_class")
    weight: np.ndarray = array("shows_weight")


class State(Observation):
    # Whether a hidden weight is replaced by its mean.
    smooth: bool
    # Whether a decision is due.
    due: bool


class DeadlineTotals(Totals):
    wait: float
    sojourn: float
    # The integral of the number of jobs.
    job_time: float
    # For each server: its busy time, and the jobs that it was sent.
    busy: np.ndarray = array("service_times")
    sent: np.ndarray = array("service_times")
    # For each class: the jobs that missed their first deadline, and all its jobs.
    late: np.ndarray = array("shares")
    arrived: np.ndarray = array("shares")


@compiled
def class_of(obs: np.ndarray, p: Constants) -> int:
    return int(Observation(obs, p).job_class[0]) if p.shows_class else 0


@compiled
def _weight(obs: np.ndarray, p: Constants) -> float:
    return Observation(obs, p).weight[0] if p.shows_weight else p.mean_weights[class_of(obs, p)]


@compiled
def _charge(obs: np.ndarray, server: int, weight: float, p: Constants) -> float:
    kind, wait, missed = class_of(obs, p), Observation(obs, p).backlogs[server], 0.0
    for k in range(p.deadlines.shape[1]):
        missed += p.costs[kind, k] * (wait > p.deadlines[kind, k] - p.lead[server])
    return weight * missed + p.waiting_cost * wait


@compiled
def own_cost(obs: np.ndarray, server: int, p: Constants) -> float:
    """What the job expects to pay at that server."""
    return _charge(obs, server, _weight(obs, p), p)


@compiled
def _job_time(backlog: float, service_time: float) -> float:
    """The sum of the remaining sojourn times of the jobs that make up a backlog."""
    jobs = np.ceil(backlog / service_time)
    return jobs * (backlog - service_time * (jobs - 1.0) / 2)


@compiled
def step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray) -> int:
    s, sums = State(state, p), DeadlineTotals(totals, p)
    if action != NO_ACTION:
        kind, weight, wait = class_of(state, p), _weight(state, p), s.backlogs[action]
        if p.hides_weight and not s.smooth:
            weight = draw(p.weight_codes[kind], rng, SIZES)
        sums.span += 1.0
        sums.cost += _charge(state, action, weight, p)
        sums.wait += wait
        sums.sojourn += wait + p.service_times[action]
        sums.sent[action] += 1.0
        sums.late[kind] += wait > p.deadlines[kind, 0] - p.lead[action]
        sums.arrived[kind] += 1.0
        s.backlogs[action] += p.service_times[action]
    elif s.due:
        return DECIDE
    gap, job_time = exponential(rng, ARRIVALS) / p.arrival_rate, 0.0
    for i in range(len(s.backlogs)):
        left = max(s.backlogs[i] - gap, 0.0)
        job_time += _job_time(s.backlogs[i], p.service_times[i]) - _job_time(
            left, p.service_times[i]
        )
        sums.busy[i] += min(s.backlogs[i], gap)
        s.backlogs[i] = left
    sums.job_time += job_time
    sums.time += gap
    if p.shows_class:
        s.job_class[0] = weighted(rng, EVENTS, p.shares)
    if p.shows_weight:
        s.weight[0] = draw(p.weight_codes[class_of(state, p)], rng, SIZES)
    s.due = True
    return DECIDE


@compiled
def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    backlogs = Observation(obs, p).backlogs
    for i in range(len(backlogs)):
        out[i] = backlogs[i]
    out[action] += p.service_times[action]
    return own_cost(obs, action, p)
