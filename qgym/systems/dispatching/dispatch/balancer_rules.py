"""The compiled rules of load balancers. Each dispatcher has its own part of their memory."""

import math

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import POLICY, below
from qgym.engine.layout import Layout, array
from qgym.engine.policy import TIES, Turn
from qgym.systems.dispatching.dispatch.deployed import Queues, Shown, View, update_latency
from qgym.systems.dispatching.dispatch.jobs import Observation
from qgym.systems.dispatching.dispatch.rules import least_of

BASES = ("random", "rr", "jsq", "lwl")
_BY_CHANCE, _IN_TURN, _BY_JOBS, _BY_BACKLOG = range(len(BASES))
_FIRST, _RANDOM = TIES["first"], TIES["random"]
_MAX_INITIAL_PICKS = 2**24


class Picks(Layout):
    count: float
    # The count at which each server was last picked, or zero.
    picked_at: np.ndarray = array("servers")


class Schedule(Picks):
    # Counted from the deadline of the last pick.
    deadlines: np.ndarray = array("servers")


class SmoothWeights(Layout):
    current_weights: np.ndarray = array("servers")


class Counters(Picks):
    # Whether a server has had a job since its counters were reset.
    fed: np.ndarray = array("servers")
    # The work of each rank that went to each server, less the least of that rank.
    excess: np.ndarray = array("ranks", "servers")


@compiled
def _own_part(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """Where the memory of the new job's dispatcher begins."""
    dispatcher = Shown(obs, p).dispatcher if q.dispatchers > 1 else 0
    return dispatcher * (len(turn.memory) // q.dispatchers)


@compiled
def _note_pick(picks: Picks, server: int) -> None:
    picks.count += 1.0
    picks.picked_at[server] = picks.count


@compiled
def _earliest_deadline(s: Schedule, jobs: np.ndarray, weights: np.ndarray, bias: float) -> int:
    best = 0
    for i in range(1, len(jobs)):
        tied = s.deadlines[i] == s.deadlines[best]
        if s.deadlines[i] < s.deadlines[best] or (tied and s.picked_at[i] < s.picked_at[best]):
            best = i
    now = s.deadlines[best]
    for i in range(len(jobs)):
        s.deadlines[i] -= now
    s.deadlines[best] = (jobs[best] + 1.0) ** bias / weights[best]
    _note_pick(s, best)
    return best


@compiled(inline=False)
def _start_schedule(s: Schedule, jobs: np.ndarray, weights: np.ndarray, pick_count: int) -> None:
    """Set the deadlines as after `pick_count` picks, as Envoy's `createWithPicks` does."""
    time = pick_count / weights.sum()
    for i in range(len(weights)):
        whole_picks = np.floor(time * weights[i])
        s.picked_at[i] = whole_picks / weights[i] - time
        s.deadlines[i] = (whole_picks + 1) / weights[i] - time
        pick_count -= int(whole_picks)
    for _ in range(pick_count):
        _earliest_deadline(s, jobs, weights, 0.0)


@compiled
def envoy(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The fewest jobs of `q.choices` draws. Without draws, earliest deadline first by weight."""
    jobs = Observation(obs, p).jobs
    if q.choices == 0:
        schedule = Schedule(turn.memory[_own_part(obs, p, q, turn) :], p)
        if schedule.count == 0:
            pick_count = below(turn.rng, POLICY, _MAX_INITIAL_PICKS) if q.random_start else 0
            _start_schedule(schedule, jobs, q.weights, pick_count)
        return _earliest_deadline(schedule, jobs, q.weights, q.bias)
    best = below(turn.rng, POLICY, p.servers)
    for _ in range(q.choices - 1):
        other = below(turn.rng, POLICY, p.servers)
        best = other if jobs[other] < jobs[best] else best
    return best


@compiled
def choose_least_connections(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The fewest jobs per weight, with ties broken by smooth weighted round-robin."""
    jobs, weights = Observation(obs, p).jobs, q.weights
    current = SmoothWeights(turn.memory[_own_part(obs, p, q, turn) :], p).current_weights
    first = 0
    for i in range(1, p.servers):
        first = i if jobs[i] * weights[first] < jobs[first] * weights[i] else first
    best, tied_weight = first, 0.0
    for i in range(first, p.servers):
        if jobs[i] * weights[first] == jobs[first] * weights[i]:
            current[i] += weights[i]
            tied_weight += weights[i]
            best = i if current[i] > current[best] else best
    current[best] -= tied_weight
    return best


@compiled
def _peak_load(s: Queues, server: int, p: Constants) -> float:
    # A reading counts as a sample of zero, which is how the average decays.
    latency = update_latency(s, s.owner, server, 0.0, s.clock, p)
    return latency * (s.pending[s.owner, server] + 1.0)


@compiled
def peak_ewma(state: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """It is handed the state, and reads only its dispatcher's counts and latencies."""
    if p.servers == 1:
        return 0
    s = Queues(View(state, p).queues, p)
    one, other = below(turn.rng, POLICY, p.servers), below(turn.rng, POLICY, p.servers - 1)
    other += other >= one
    return one if _peak_load(s, one, p) <= _peak_load(s, other, p) else other


@compiled
def first_free(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The server that will be free first, and of idle ones the first in `q.order`."""
    backlogs, best = Observation(obs, p).backlogs, q.order[0]
    for server in q.order:
        best = server if backlogs[server] < backlogs[best] else best
    return best


@compiled
def guarded(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The base rule's choice among the servers that the guardrails allow."""
    shown, counters = Observation(obs, p), Counters(turn.memory[_own_part(obs, p, q, turn) :], q)
    for i in range(p.servers):
        # Nothing is counted between arrivals, so a reset can wait until the next one.
        if counters.fed[i] > 0 and shown.jobs[i] == 0:
            counters.fed[i] = 0.0
            for rank in range(q.ranks):
                counters.excess[rank, i] = 0.0
    size = shown.sizes[0]
    place = math.log(size) / q.log_width - q.lowest_rank if size > 0 else 0.0
    rank = int(min(max(place, 0.0), q.ranks - 1.0))
    limit = q.tightness * math.exp((q.lowest_rank + rank + 1) * q.log_width)
    excess = counters.excess[rank]
    for i in range(p.servers):
        score = 0.0
        if q.base == _IN_TURN:
            score = counters.picked_at[i]
        elif q.base != _BY_CHANCE:
            score = shown.jobs[i] if q.base == _BY_JOBS else shown.backlogs[i]
        turn.weights[i] = score if excess[i] == 0 or excess[i] + size < limit else np.inf
    server = least_of(turn.weights, _RANDOM if q.base == _BY_CHANCE else _FIRST, turn.rng)
    excess[server] += size
    smallest = excess[least_of(excess, _FIRST, turn.rng)]
    for i in range(p.servers):
        excess[i] -= smallest
    counters.fed[server] = 1.0
    _note_pick(counters, server)
    return server
