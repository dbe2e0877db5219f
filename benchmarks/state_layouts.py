"""Ways to name the fields of a state, on one step: least work left among ten FIFO servers.

    python benchmarks/state_layouts.py

Each is timed in a long run, where one state takes every step, and on 1,024 states in turn, as in
a vector environment. docs/architecture.md has the conclusion.
"""

import time
from collections import namedtuple

import numba
import numpy as np

from qgym.base.compiler import pack
from qgym.engine.layout import Layout, array

SERVERS, STEPS, COPIES = 10, 2**21, 1024
jit = numba.njit(_nrt=False, forceinline=True, error_model="numpy")
# A record's lengths are part of its type, so each number of servers compiles anew.
RECORD = np.dtype([("backlogs", float, SERVERS), ("free", float, SERVERS), ("clock", float)])
# The scalars of a tuple cannot be assigned to, so each is an array of one entry.
Views = namedtuple("Views", "backlogs free clock")


class State(Layout):
    backlogs: np.ndarray = array("servers")
    free: np.ndarray = array("servers")
    clock: float


@jit
def dispatch(backlogs, free, clock, size):
    best = 0
    for i in range(len(free)):
        backlogs[i] = max(free[i] - clock, 0.0)
        best = i if backlogs[i] < backlogs[best] else best
    free[best] = clock + backlogs[best] + size
    return backlogs[best] + size


@jit
def by_hand(states, row, p, gap, size):
    s, n = states[row], p.servers
    s[2 * n] += gap
    return dispatch(s[:n], s[n : 2 * n], s[2 * n], size)


@jit
def by_record(states, row, p, gap, size):
    s = states[row]
    s.clock += gap
    return dispatch(s.backlogs, s.free, s.clock, size)


@jit
def by_views(states, row, p, gap, size):
    flat, n = states[row], p.servers
    s = Views(flat[:n], flat[n : 2 * n], flat[2 * n :])
    s.clock[0] += gap
    return dispatch(s.backlogs, s.free, s.clock[0], size)


@jit
def by_layout(states, row, p, gap, size):
    s = State(states[row], p)
    s.clock += gap
    return dispatch(s.backlogs, s.free, s.clock, size)


def runner(step):
    @jit
    def run(states, p, gaps, sizes):
        total = 0.0
        for k in range(len(gaps)):
            total += step(states, k & (len(states) - 1), p, gaps[k], sizes[k])
        return total

    return run


def main():
    gaps, sizes = np.random.default_rng(0).exponential([[1 / 9], [1.0]], (2, STEPS))
    p, steps = pack(servers=SERVERS), (by_hand, by_record, by_views, by_layout)
    runs = {step.__name__: runner(step) for step in steps}
    for copies in (1, COPIES):
        best, totals = dict.fromkeys(runs, np.inf), set()
        for _ in range(8):
            for name, run in runs.items():
                states = np.zeros((copies, State.length(p)))
                states = states.view(RECORD)[:, 0].copy() if name == "by_record" else states
                began = time.perf_counter()
                totals.add(run(states, p, gaps, sizes))
                best[name] = min(best[name], time.perf_counter() - began)
        assert len(totals) == 1
        ratios = (f"{name} {seconds / best['by_hand']:.2f}" for name, seconds in best.items())
        print(f"{copies} state(s), time relative to offsets by hand:", ", ".join(ratios))


if __name__ == "__main__":
    main()
