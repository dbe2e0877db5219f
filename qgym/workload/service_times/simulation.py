"""A minimal simulator of a logged pool, for use while a trace is being loaded.

The engine of `dispatch` lies in a higher layer. It runs the back-test, which thus checks this one.
"""

import heapq
import math
from typing import Any

import numpy as np

from qgym.base.compiler import compiled
from qgym.base.settings import unknown
from qgym.workload.service_times.model import LoggedPool

_ROUND_ROBIN, _RANDOM, _LEAST_REQUEST, _LEAST_CONN = range(4)
_POLICY_CODES = {
    "rr": _ROUND_ROBIN,
    "random": _RANDOM,
    "least_request": _LEAST_REQUEST,
    "least_conn": _LEAST_CONN,
    "jsq": _LEAST_CONN,
    "central_queue": _ROUND_ROBIN,
}


@compiled(inline=False, allocates=True)
def _advance_server(
    heap: Any, clocks: np.ndarray, now: float, shared_slots: float, ends: np.ndarray
) -> None:
    """Complete the jobs that end by `now`.

    `clocks` holds the server's real time and its virtual time, which advances at each job's rate
    of service. `heap` holds each job's virtual completion time and its index.
    """
    while len(heap):
        rate = min(shared_slots / len(heap), 1.0)
        end = clocks[0] + (heap[0][0] - clocks[1]) / rate
        if end > now:
            clocks[0], clocks[1] = now, clocks[1] + (now - clocks[0]) * rate
            return
        virtual_end, job = heapq.heappop(heap)
        clocks[0], clocks[1], ends[job] = end, virtual_end, end
    clocks[0] = clocks[1] = now


@compiled(allocates=True)
def _simulate_ends(
    times: np.ndarray,
    sizes: np.ndarray,
    draws: np.ndarray,
    free_times: np.ndarray,
    sharing: bool,
    policy: int,
    dispatcher_count: int,
) -> np.ndarray:
    """Each job's completion time. `free_times` has a row per server and a column per slot.

    `draws` has three uniform numbers for each job: one for its dispatcher and two for servers.
    """
    server_count, slots = free_times.shape
    shared_slots = float(slots) if sharing else np.inf
    heaps = [[(0.0, 0) for _ in range(0)] for _ in range(server_count)]
    clocks, ends = np.zeros((server_count, 2)), np.full(len(times), np.inf)
    turns = np.zeros(dispatcher_count, np.int64)
    for job in range(len(times)):
        now, owner = times[job], int(draws[job, 0] * dispatcher_count)
        server = turns[owner] = (turns[owner] + 1) % server_count
        if policy in (_RANDOM, _LEAST_REQUEST):
            server = int(draws[job, 1] * server_count)
        _advance_server(heaps[server], clocks[server], now, shared_slots, ends)
        other_count = server_count - 1 if policy == _LEAST_CONN else int(policy == _LEAST_REQUEST)
        for offset in range(other_count):
            other = (turns[owner] + 1 + offset) % server_count
            other = int(draws[job, 2] * server_count) if policy == _LEAST_REQUEST else other
            _advance_server(heaps[other], clocks[other], now, shared_slots, ends)
            server = other if len(heaps[other]) < len(heaps[server]) else server
        virtual_end = clocks[server, 1] + sizes[job]
        if not sharing:
            # The first free slot will do, which keeps the search short when there are many.
            slot = 0
            for candidate in range(1, slots):
                if free_times[server, slot] <= now:
                    break
                if free_times[server, candidate] < free_times[server, slot]:
                    slot = candidate
            virtual_end = free_times[server, slot] = max(free_times[server, slot], now) + sizes[job]
        heapq.heappush(heaps[server], (virtual_end, job))
    for server in range(server_count):
        _advance_server(heaps[server], clocks[server], np.inf, shared_slots, ends)
    return ends


def simulate_durations(times: np.ndarray, sizes: np.ndarray, pool: LoggedPool) -> np.ndarray:
    """Each job's response time in `pool`. Every call uses the same random numbers."""
    if pool.policy not in _POLICY_CODES:
        raise unknown("trace.logged.policy for fitting sizes", pool.policy, _POLICY_CODES)
    policy, shape = _POLICY_CODES[pool.policy], (pool.servers, min(pool.slots, len(times)))
    if pool.dispatchers > 1 and policy in (_LEAST_CONN, _LEAST_REQUEST):
        raise ValueError(
            f"sizes cannot be fitted under trace.logged.policy={pool.policy} with "
            f"dispatchers={pool.dispatchers}; log the back end and a finer timestamp instead"
        )
    sharing = pool.discipline == "ps" and pool.policy != "central_queue"
    if pool.policy == "central_queue":
        shape = (1, min(math.prod(shape), len(times)))
    draws = np.random.default_rng(1).random((len(times), 3))
    ends = _simulate_ends(times, sizes, draws, np.zeros(shape), sharing, policy, pool.dispatchers)
    return ends - times
