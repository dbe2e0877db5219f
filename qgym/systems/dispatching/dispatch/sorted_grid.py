"""The best dispatching to four to six identical FIFO servers, on a lattice of sorted backlogs.

The equations are those of `grid.py`. A good policy keeps all queues but one short, so each rank
has a cap of its own, and only the longest backlog's is as far as the total work's tail.
`lattice.py` numbers the points, and `sorted_sweep.py` makes one sweep over them.
"""

import math
from typing import Any

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import MAX_STATES, TooLargeError
from qgym.base.memo import remembered
from qgym.base.progress import track
from qgym.engine.optimum import Stored, misfit, stored_array, stored_number
from qgym.engine.policy import Turn
from qgym.solvers.blocks import on_threads
from qgym.solvers.direct import ConvergenceError
from qgym.systems.dispatching.dispatch import lattice
from qgym.systems.dispatching.dispatch.anderson import Anderson
from qgym.systems.dispatching.dispatch.grid import GridOptions, time_scales
from qgym.systems.dispatching.dispatch.jobs import Observation
from qgym.systems.dispatching.dispatch.lattice import SCRATCH_ROWS
from qgym.systems.dispatching.dispatch.model import DispatchModel
from qgym.systems.dispatching.dispatch.sorted_sweep import beyond, decide, drain, size_rule

# The default limit is this many times the scale of the total work's exponential tail.
_REACH = 6.0
# The caps of the second longest backlog, the third and so on, in units of the geometric mean of
# that scale and the residual service time.
_CAPS = (7.0, 2.7, 1.7, 1.3, 1.1)
_FEWEST_STEPS, _LONGEST = 4, 100_000
# The default steps in mean service times, finest first, each with the most points it may have.
_STEPS = ((1 / 4, 1e6), (1 / 3, 1e6), (1 / 2, 4e6), (2 / 3, 4e6), (1.0, 4e6))
# The mean arrivals in a step from which the policy suffers, and at which parabolas fail.
_MANY_ARRIVALS, _MOST_ARRIVALS = 2.5, 4.0
_MOST_SWEEPS, _MOST_EARLY_SWEEPS, _EARLY_TOLERANCE = 10_000, 1000, 1e-2
# Mixing after every sweep takes more sweeps, and costs as much again as they do.
_SWEEPS_PER_MIX, _MIXED_RESULTS = 10, 6
_ROWS_PER_TASK = 256
# The policy relies on the values up to this share of each cap.
_TRUSTED = 0.75


def _caps(system: DispatchModel, options: GridOptions, step: float) -> list[int]:
    """Each rank's cap in steps, shortest first. Interpolation needs them even."""
    residual = time_scales(system)[1]
    limit = options.limit or _REACH * residual / (1 - system._load)
    shorter = np.array(_CAPS[: system.servers - 1]) * math.sqrt(limit / _REACH * residual)
    limit = options.limit or max(limit, 1.5 * shorter[0])
    times = [*np.minimum(shorter, limit)[::-1], limit]
    return [max(2 * math.ceil(min(x / step, _LONGEST) / 2 - 1e-9), _FEWEST_STEPS) for x in times]


def _slowness(system: DispatchModel) -> float:
    """About how many times as many sweeps the load takes as a load of 0.9 does; at least one."""
    return max(0.1 / (1 - system._load), 1.0)


def choose_step(system: DispatchModel, options: GridOptions) -> float:
    """The given step or the default one. Raises TooLargeError if it cannot be solved."""
    service, most = time_scales(system)[0], min(options.max_states, MAX_STATES)
    longest = _MOST_ARRIVALS / system._rate
    if (step := options.step) is None:
        for share, points in _STEPS:
            step = share * service
            needed = lattice.count_points(_caps(system, options, step))
            if step <= longest and needed <= min(points / _slowness(system), most):
                return step
        raise TooLargeError("backlogs grow too long for the default grid; give the solver a step")
    if step > longest * (1 + 1e-9):
        raise ValueError(f"step ({step:g}) must be at most four mean gaps, {longest:g}")
    if options.limit and options.limit < _FEWEST_STEPS * step:
        raise ValueError(f"step ({step:g}) must be below the grid's limit / {_FEWEST_STEPS}")
    if (points := lattice.count_points(_caps(system, options, step))) > most:
        raise TooLargeError(f"a step of {step:g} needs {points:,} states")
    return step


def _curvature(system: DispatchModel) -> float:
    """The value's second derivative in the total work, when that is large."""
    sizes, servers = system.sizes, system.servers
    # With much work present, the longest queue gets the longest jobs that make up its share.
    cut = float(sizes.quantile(1 - 1 / servers, 1))
    excess = 1 - float(sizes.partial_moment(1, cut)) / sizes.moment(1)
    jobs = 1 - float(sizes.partial_moment(0, cut)) + (1 / servers - excess) * sizes.moment(1) / cut
    return system._rate * jobs / (servers * (1 - system._load))


class _Level:
    """The problem at one step, and its values so far."""

    def __init__(self, system: DispatchModel, options: GridOptions, step: float) -> None:
        caps, self.service = _caps(system, options, step), time_scales(system)[0]
        sizes, weights = size_rule(system.sizes, step * system._speeds[0])
        self.g = pack(
            table=lattice.index_table(caps),
            caps=caps,
            step=step,
            curvature=_curvature(system) * step**2,
            rate=system._rate * step,
            sizes=sizes,
            weights=weights,
            waits=step * np.arange(caps[-1] + 1.0),
        )
        self.rows, self.values = lattice.rows_of(caps), np.zeros(lattice.count_points(caps))
        self.lower, self.upper, self.sweeps = -math.inf, math.inf, 0

    def start_from(self, other: "_Level") -> None:
        old, new = other.g, self.g
        scale = new.step / old.step
        lattice.resample(
            other.values, old.table, old.caps, self.rows, new.caps[-1], scale, self.values
        )

    def _sweep(self, arriving: np.ndarray) -> None:
        g, rows, old = self.g, self.rows, self.values

        def decide_from(first: int) -> None:
            decide(g, old, rows[first : first + _ROWS_PER_TASK], np.empty(len(g.waits)), arriving)

        on_threads(decide_from, range(0, len(rows), _ROWS_PER_TASK))
        self.values, self.sweeps = np.empty_like(old), self.sweeps + 1
        drain(g, arriving, rows, self.values)

    def iterate(self, tolerance: float, most: int) -> bool:
        """Relative value iteration. Returns whether it converged within `most` sweeps."""
        arriving, mixer = np.empty_like(self.values), Anderson(len(self.values), _MIXED_RESULTS)
        with track(f"value iteration on {len(arriving):,} states") as advance:
            while self.sweeps < most:
                first = self.values
                for _ in range(_SWEEPS_PER_MIX):
                    last = self.values
                    self._sweep(arriving)
                    advance(1)
                costs = self.values - last + self.service
                self.lower, self.upper = float(costs.min()), float(costs.max())
                self.values -= self.values[0]
                if self.upper - self.lower <= tolerance * self.lower:
                    return True
                change = self.values - first
                self.values = mixer.next(self.values, change - change.mean())
        return False


@remembered(maxsize=2)
def solve(system: DispatchModel, options: GridOptions) -> tuple[Stored, dict[str, Any]]:
    """What the policy is stored as, and facts about the solution."""
    step = choose_step(system, options)
    # Coarser grids, solved first, settle the slow differences between distant states.
    longest = min(4 * step, _MOST_ARRIVALS / system._rate)
    steps = sorted({min(2 * step, longest), longest} if longest > 1.2 * step else (), reverse=True)
    level = None
    for each in (*steps, step):
        coarser, level = level, _Level(system, options, each)
        if coarser is not None:
            level.start_from(coarser)
        if each > step:
            most = min(round(_MOST_EARLY_SWEEPS * _slowness(system) ** 2), _MOST_SWEEPS)
            level.iterate(_EARLY_TOLERANCE, most)
    assert level is not None
    if not level.iterate(options.tolerance, _MOST_SWEEPS):
        raise ConvergenceError(f"value iteration did not converge in {_MOST_SWEEPS:,} sweeps")
    g, values = level.g, level.values.astype(np.float32)
    details: dict[str, Any] = {
        "step": step,
        "limit": step * int(g.caps[-1]),
        "caps": (step * g.caps).tolist(),
        "states": values.size,
        "sweeps": level.sweeps,
        "grid_lower": level.lower,
        "grid_upper": level.upper,
    }
    if g.rate > _MANY_ARRIVALS:
        loss = "the policy may cost 1% or so more than the optimum"
        details["notes"] = [f"a coarse grid, with {g.rate:.1f} arrivals in a step: {loss}"]
    return {"values": values, "step": step, "caps": g.caps, "curvature": g.curvature}, details


def constants_of(system: DispatchModel, stored: Stored) -> Constants:
    """What `follow` reads."""
    caps = stored_array(stored, "caps", system.servers, low=2, high=_LONGEST).astype(np.int64)
    if (caps % 2).any() or (np.diff(caps) < 0).any():
        raise misfit("caps")
    values = stored_array(stored, "values", lattice.count_points(caps.tolist()))
    return pack(
        values=values.astype(np.float32, copy=False),
        table=lattice.index_table(caps.tolist()),
        caps=caps,
        trusted=_TRUSTED * caps,
        step=stored_number(stored, "step", low=1e-300),
        curvature=stored_number(stored, "curvature"),
    )


def reach_of(system: DispatchModel, stored: Stored) -> float:
    """The longest backlog that a table of the policy shows."""
    return _TRUSTED * stored["step"] * stored["caps"][-2]


@compiled(allocates=True, inline=False)
def follow(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The least wait plus interpolated value.

    Near a cap the values show the cap and not the system, so a backlog or a job that is longer
    than the trusted length is taken to have that length.
    """
    shown, count = Observation(obs, p), p.servers
    room = np.empty((SCRATCH_ROWS + 3, count + 1))
    servers, before, after = room[-1], room[-2], room[-3, :count]
    for server in range(count):
        backlog, place = shown.backlogs[server] / q.step, server
        while place > 0 and before[place - 1] > backlog:
            before[place], servers[place] = before[place - 1], servers[place - 1]
            place -= 1
        before[place], servers[place] = backlog, server
    for rank in range(count):
        before[rank] = min(before[rank], q.trusted[rank])
    size = min(shown.sizes[0] / p.speed[0] / q.step, q.trusted[count - 2])
    best, least, total = count - 1, np.inf, before[:count].sum() + size
    for rank in range(count):
        if rank and before[rank] == before[rank - 1]:
            continue
        for r in range(count):
            after[r] = before[r]
        raised, place = before[rank] + size, rank
        while place < count - 1 and after[place + 1] < raised:
            after[place] = after[place + 1]
            place += 1
        after[place], longest, inside = raised, max(raised, before[count - 1]), True
        after[count - 1] = min(longest, q.caps[count - 1])
        for r in range(count):
            inside &= after[r] <= q.caps[r]
        if inside:
            cost = before[rank] * q.step + lattice.interpolate(q.values, q.table, after, room)
            cost += beyond(total - longest, longest, q.caps[count - 1], q.curvature)
            if cost < least:
                best, least = rank, cost
    return int(servers[best])
