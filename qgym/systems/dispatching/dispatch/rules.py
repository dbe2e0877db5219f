"""The compiled heuristics. Those named `..._in_tree` or `..._on_demand` read a FIFO state."""

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.base.streams import POLICY, below, uniform
from qgym.engine.histogram import EDGES, cell_of
from qgym.engine.layout import Layout, array
from qgym.engine.policy import TIES, Turn, lowest
from qgym.systems.dispatching.dispatch import fifo, lists, trees
from qgym.systems.dispatching.dispatch.jobs import Observation, service_time
from qgym.systems.dispatching.round_robin import next_in_turn

_FIRST, _LAST, _RANDOM = TIES.values()
_PER_WIDTH = 1 / np.diff(EDGES)
# Where the two lines of `mg1.coefficients` begin in a row: the new job's, and another job's.
_OWN, _OTHER = 0, 2


class SamplingMemory(Layout):
    # A permutation of the servers, each less its place, so that zeros are the identity.
    offsets: np.ndarray = array("servers")


class LookaheadMemory(Layout):
    # Scratch space for the backlogs that the next job would find.
    backlogs: np.ndarray = array("servers")


@compiled
def _first_reaching(rising: np.ndarray, x: float) -> int:
    """The first index whose value is x or more, or the length."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) >> 1
        if rising[middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _band(size: float, q: Constants, rng: np.ndarray) -> int:
    band, draw = _first_reaching(q.cuts, size), -1.0
    while band < len(q.cuts) and q.cuts[band] == size and q.kept[band] < 1.0:
        if draw < 0.0 and q.kept[band] > 0.0:
            draw = uniform(rng, POLICY)
        if 0.0 < draw < q.kept[band]:
            break
        band += 1
    return band


@compiled
def _nth_equal(values: np.ndarray, value: float, rank: int) -> int:
    for i in range(len(values)):
        if values[i] == value:
            if rank == 0:
                return i
            rank -= 1
    return 0


@compiled
def least_of(values: np.ndarray, ties: int, rng: np.ndarray) -> int:
    best, least = 0, values[0]
    for i in range(1, len(values)):
        best = i if values[i] < least else best
        least = min(least, values[i])
    if ties == _FIRST:
        return best
    tied = 0
    for i in range(len(values)):
        tied += values[i] == least
    return _nth_equal(values, least, tied - 1 if ties == _LAST else below(rng, POLICY, tied))


@compiled
def _ranked(values: np.ndarray, rank: int, scratch: np.ndarray) -> int:
    """The index that a stable sort would put at `rank`, by Hoare's selection."""
    for i in range(len(values)):
        scratch[i] = values[i]
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = scratch[rank], low, high
        while i <= j:
            while scratch[i] < pivot:
                i += 1
            while scratch[j] > pivot:
                j -= 1
            if i <= j:
                scratch[i], scratch[j] = scratch[j], scratch[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    value = scratch[rank]
    for i in range(len(values)):
        rank -= values[i] < value
    return _nth_equal(values, value, rank)


@compiled
def split(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """By the size's band, and then at random if `q.ends` has a row of cumulative chances for it."""
    band = _band(Observation(obs, p).sizes[0], q, turn.rng)
    if len(q.ends) == 0:
        return band
    return _first_reaching(q.ends[band], uniform(turn.rng, POLICY))


@compiled
def rotate(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return next_in_turn(turn.memory, p.servers)


@compiled
def least_effort(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    for i in range(p.servers):
        turn.weights[i] = service_time(obs, i, p)
    return lowest(turn.weights, _RANDOM)


@compiled
def fewest_jobs(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    jobs = Observation(obs, p).jobs
    server = least_of(jobs, q.ties, turn.rng)
    if q.idle_only and jobs[server] > 0:
        return below(turn.rng, POLICY, p.servers)
    return server


@compiled
def fewest_jobs_in_tree(state: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = fifo.FifoState(state, p)
    fewest, tied = s.jobs_tree, s.ties_tree
    if q.ties == _RANDOM:
        server = trees.find_tied(fewest, tied, below(turn.rng, POLICY, int(tied[trees.ROOT])))
    else:
        server = trees.find(fewest, fewest[trees.ROOT], q.ties == _LAST)
    if q.idle_only and fewest[trees.ROOT] > 0:
        return below(turn.rng, POLICY, p.servers)
    return server


@compiled
def least_backlog(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return least_of(Observation(obs, p).backlogs, q.ties, turn.rng)


@compiled
def least_backlog_in_tree(state: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = fifo.FifoState(state, p)
    return trees.find(s.idle_tree, max(s.idle_tree[trees.ROOT], s.clock), q.ties == _LAST)


def _sampling(measure: Kernel) -> Kernel:
    @compiled
    def best_of_sample(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        # A partial shuffle samples without replacement.
        offsets, best, least = SamplingMemory(turn.memory, p).offsets, 0, np.inf
        for i in range(q.d):
            j = i + below(turn.rng, POLICY, p.servers - i)
            server = j + int(offsets[j])
            offsets[j] = i + offsets[i] - j
            offsets[i] = server - i
            found = measure(obs, server, p, q.by_jobs)
            best = server if found < least else best
            least = min(least, found)
        return best

    return best_of_sample


@compiled
def _shown(obs: np.ndarray, server: int, p: Constants, by_jobs: bool) -> float:
    shown = Observation(obs, p)
    return shown.jobs[server] if by_jobs else shown.backlogs[server]


@compiled
def _asked(state: np.ndarray, server: int, p: Constants, by_jobs: bool) -> float:
    fifo.update_count(state, server, p)
    return Observation(state, p).jobs[server] if by_jobs else fifo.backlog_of(state, server, p)


best_of_sample, best_of_sample_on_demand = _sampling(_shown), _sampling(_asked)


@compiled
def by_rank(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """Each size band has the server of one rank by backlog, or the next if that is too full."""
    band = _band(Observation(obs, p).sizes[0], q, turn.rng)
    server, backlogs = 0, Observation(obs, p).backlogs
    for rank in range(q.ranks[band], min(q.ranks[band] + 2, p.servers)):
        server = _ranked(backlogs, rank, turn.weights)
        if backlogs[server] <= q.limits[band]:
            break
    return server


@compiled
def _fifo_cost(backlog: float, time: float, slope: float) -> float:
    return backlog + time + slope * time * (backlog + time / 2)


@compiled
def cheapest_fifo(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The least admission cost, where a backlog u has the value slope * u^2 / 2."""
    backlogs = Observation(obs, p).backlogs
    for i in range(p.servers):
        turn.weights[i] = _fifo_cost(backlogs[i], service_time(obs, i, p), q.slopes[i])
    return lowest(turn.weights, q.ties)


@compiled
def look_ahead(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The job's sojourn, and then the mean value of the state if the next job is placed best."""
    backlogs, later = Observation(obs, p).backlogs, LookaheadMemory(turn.memory, p).backlogs
    for chosen in range(p.servers):
        time = service_time(obs, chosen, p)
        cost = backlogs[chosen] + time
        for g in range(len(q.gaps)):
            mean = 0.0
            for i in range(p.servers):
                later[i] = max(backlogs[i] + time * (i == chosen) - q.gaps[g], 0.0)
                mean += q.slopes[i] * later[i] ** 2 / 2
            for s in range(len(q.chances)):
                least = np.inf
                for i in range(p.servers):
                    least = min(least, _fifo_cost(later[i], q.times[s, i], q.slopes[i]))
                mean += q.chances[s] * least
            cost += q.gap_chances[g] * mean
        turn.weights[chosen] = cost
    return lowest(turn.weights, q.ties)


@compiled
def myopic(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    for i in range(p.servers):
        turn.weights[i] = lists.myopic_cost(obs, i, p)
    return lowest(turn.weights, q.ties)


@compiled
def _line(table: np.ndarray, column: int, rank: float, time: float, p: Constants) -> float:
    """table[column] + table[column + 1] * time, interpolated at `rank`; rows stand at EDGES."""
    x = rank * p.per_unit
    cell = np.uint64(min(cell_of(x), len(table) - 2))
    above, part = cell + np.uint64(1), min((x - EDGES[cell]) * _PER_WIDTH[cell], 1.0)
    low = table[cell, column] + table[cell, column + 1] * time
    return low + part * (table[above, column] + table[above, column + 1] * time - low)


@compiled
def cheapest_listed(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The least admission cost, from tables of `mg1.coefficients`."""
    backlogs = Observation(obs, p).backlogs
    for i in range(p.servers):
        table, time = q.tables[q.table_of[i]], service_time(obs, i, p)
        place, ahead, behind = lists.locate(obs, i, time, p)
        left, ranks = lists.shown_lists(obs, i, p)
        shown = int(min(behind, p.depth - place))
        weight, rest = _line(table, _OWN, time, time, p), backlogs[i] - ahead
        for j in range(place, place + shown):
            weight += _line(table, _OTHER, ranks[j], left[j], p)
            rest -= left[j]
        if behind > shown:
            each = max(rest, 0.0) / max(behind - shown, 1.0)
            weight += (behind - shown) * _line(table, _OTHER, each, each, p)
        turn.weights[i] = time * weight + ahead * _line(table, _OTHER, time, time, p)
    return lowest(turn.weights, q.ties)


@compiled
def first(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return 0
