"""The best dispatching to two or three FIFO servers, by value iteration on a grid of backlogs.

With V the value of the backlogs u just after a decision, and W their value as a job arrives,

    W(u) = E min_i [u_i + X_i + V(u + X_i e_i)],        V(u) + g = E W((u - gap)^+),

where X_i is the job's service time at server i. Values between grid points are interpolated
linearly. Work beyond the grid's edge is not lost: it pays what it would under a random split.
Each sweep bounds the grid problem's mean sojourn g by the least and the greatest change of V.

Times are in units of the step. Arrays have three axes; for two servers the first has length 1.
"""

import math
from typing import Annotated, Any

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import MAX_STATES, TooLargeError
from qgym.base.memo import remembered
from qgym.base.progress import track
from qgym.base.settings import Count, Need, Positive, Settings
from qgym.engine.optimum import Stored, misfit, stored_array, stored_number
from qgym.engine.policy import TIES, Turn, lowest
from qgym.solvers.direct import ConvergenceError
from qgym.systems.dispatching.dispatch.anderson import Anderson
from qgym.systems.dispatching.dispatch.jobs import Observation
from qgym.systems.dispatching.dispatch.model import DispatchModel
from qgym.systems.dispatching.dispatch.static import cell_means
from qgym.workload import Poisson

# The default grid reaches this many times the scale of the total work's exponential tail.
_REACH = 7.0
_FINEST_STEP, _COARSEST_STEP = 0.25, 1.5
_MOST_POINTS = {2: 280, 3: 56}
# Beyond these servers, `sorted_grid.py` takes over.
MOST_UNSORTED, _MOST_IDENTICAL = 3, 6
_FEWEST_POINTS = 12
_MOST_SWEEPS = 50_000
_FIRST = TIES["first"]


class GridOptions(Settings):
    """`step` and `limit`, the longest backlog on the grid, are times."""

    step: Positive | None = None
    limit: Positive | None = None
    tolerance: Annotated[float, Need("between 1e-9 and 1", lambda x: 1e-9 <= x < 1)] = 1e-3
    max_states: Count = MAX_STATES


@compiled
def _place(backlog: float, points: int, slope: float) -> tuple[int, float, float]:
    """The grid point below a backlog, the share of the way on, and the overflow's value."""
    edge = points - 1.0
    if backlog >= edge:
        return points - 2, 1.0, slope * (backlog * backlog - edge * edge) / 2
    return int(backlog), backlog - int(backlog), 0.0


@compiled
def _try_rows(
    best: np.ndarray, low: np.ndarray, high: np.ndarray, part: float, more: float
) -> None:
    for j in range(len(best)):
        cost = low[j] + part * (high[j] - low[j]) + more
        best[j] = cost if cost < best[j] else best[j]


@compiled(inline=False)
def _decide(
    values: np.ndarray,
    times: np.ndarray,
    chances: np.ndarray,
    slopes: np.ndarray,
    a: int,
    line: np.ndarray,
    best: np.ndarray,
    out: np.ndarray,
) -> None:
    """W on the plane of index `a`."""
    points = values.shape[2]
    for b in range(points):
        row, mean = values[a, b], out[a, b]
        for j in range(points):
            line[j], mean[j] = row[j] + j, 0.0
        for k in range(len(chances)):
            time = times[k, 2]
            shift = int(min(time, points - 1))
            inside = points - 1 - shift
            low, high, part = line[shift:], line[shift + 1 :], time - shift
            for j in range(inside):
                best[j] = low[j] + part * (high[j] - low[j])
            beyond, start = best[inside:], inside + time
            at_edge = row[points - 1] - slopes[2] * (points - 1) ** 2 / 2
            for j in range(len(beyond)):
                beyond[j] = at_edge + (start + j) * (1 + slopes[2] * (start + j) / 2)
            i, part, more = _place(b + times[k, 1], points, slopes[1])
            _try_rows(best, values[a, i], values[a, i + 1], part, more + b + times[k, 1])
            if len(values) > 1:
                i, part, more = _place(a + times[k, 0], points, slopes[0])
                _try_rows(best, values[i, b], values[i + 1, b], part, more + a + times[k, 0])
            chance = chances[k]
            for j in range(points):
                mean[j] += chance * best[j]


@compiled(inline=False)
def _drain(arriving: np.ndarray, rate: float, out: np.ndarray) -> None:
    """V + g from W: within one step either a job arrives, or all backlogs fall by one point."""
    none = math.exp(-rate)
    late = -math.expm1(-rate) / rate - none
    early = 1 - none - late
    for a in range(arriving.shape[0]):
        for b in range(arriving.shape[1]):
            here, lower = arriving[a, b], arriving[max(a - 1, 0), max(b - 1, 0)]
            row, previous = out[a, b], out[max(a - 1, 0), max(b - 1, 0)]
            if a == 0 and b == 0:
                row[0] = here[0]
            else:
                row[0] = early * here[0] + late * lower[0] + none * previous[0]
            for j in range(1, len(row)):
                row[j] = early * here[j] + late * lower[j - 1] + none * previous[j - 1]


def _iterate(
    system: DispatchModel, values: np.ndarray, step: float, tolerance: float
) -> tuple[np.ndarray, float, float, int]:
    """Relative value iteration from `values`; returns them with bounds on g and the sweeps."""
    points, rate, speeds = values.shape[2], system._rate * step, system._speeds
    sizes = system._distribution
    # Cells of sizes are a step wide at the slowest server, and wider in the tail.
    edges = np.cumsum(np.maximum(1.0, 1.25 ** (np.arange(80) - 12))) * step * speeds.min()
    chances, means = cell_means(sizes, edges[edges < sizes.quantile(1 - 1e-4, 1)])
    spare = 3 - system.servers
    times = np.pad(means[:, None] / (speeds * step), ((0, 0), (spare, 0)))
    slopes = np.pad(_slopes(system) * step, (spare, 0))
    arriving, swept = np.empty_like(values), np.empty_like(values)
    (line, best), mixer = np.empty((2, points)), Anderson(values.size)
    with track(f"value iteration on {values.size:,} states") as advance:
        for sweep in range(1, _MOST_SWEEPS):
            for a in range(len(values)):
                _decide(values, times, chances, slopes, a, line, best, arriving)
            _drain(arriving, rate, swept)
            change = np.subtract(swept, values, out=arriving)
            lower, upper = float(change.min()), float(change.max())
            if upper - lower <= tolerance * lower:
                return values, lower * step, upper * step, sweep
            swept -= swept[0, 0, 0]
            change -= change.mean()
            values = mixer.next(swept.ravel(), change.ravel()).reshape(values.shape)
            advance(1)
    raise ConvergenceError(f"value iteration did not converge in {_MOST_SWEEPS:,} sweeps")


def _slopes(system: DispatchModel) -> np.ndarray:
    return system._rate * system._speeds / system._speeds.sum() / (1 - system._load)


def _refined(values: np.ndarray, points: int) -> np.ndarray:
    """The values on a grid of half the step."""
    for axis in range(int(len(values) == 1), 3):
        index = np.arange(points)
        values = (values.take(index // 2, axis) + values.take((index + 1) // 2, axis)) / 2
    return np.ascontiguousarray(2 * values)


def time_scales(system: DispatchModel) -> tuple[float, float]:
    """The mean service time, and the mean residual one. Refuses a system that no grid solves."""
    if system.discipline != "fifo" or system._varied:
        raise TooLargeError("the grid optimum needs FIFO servers and common sizes")
    if system._slots > 1:
        raise TooLargeError("the grid optimum needs slots=1")
    if not 2 <= system.servers <= (_MOST_IDENTICAL if system._identical else MOST_UNSORTED):
        raise TooLargeError("the grid optimum needs 2 or 3 servers, or up to 6 of one speed")
    if system.finite or not isinstance(system.arrivals, Poisson):
        raise TooLargeError("the grid optimum needs an endless stream of Poisson arrivals")
    if math.isinf(system.sizes.moment(2)):
        raise TooLargeError("the grid optimum needs sizes of finite variance")
    service = system.servers / system._capacity
    return service, service * max((1 + system.sizes.variability()) / 2, 0.75)


def _lay_out(system: DispatchModel, options: GridOptions) -> tuple[float, int]:
    """The grid's step and its points along each axis."""
    service, residual = time_scales(system)
    limit = options.limit or _REACH * residual / (1 - system._load)
    step = options.step or max(_FINEST_STEP * service, limit / _MOST_POINTS[system.servers])
    if options.step is None and step > _COARSEST_STEP * service:
        raise TooLargeError("backlogs grow too long for the default grid; give the solver a step")
    points = math.ceil(min(limit / step, 1e9) - 1e-9) + 1
    if points < 3:
        raise ValueError(f"step ({step:g}) must be below the grid's limit ({limit:g})")
    if points**system.servers > min(options.max_states, MAX_STATES):
        raise TooLargeError(f"a step of {step:g} needs {points**system.servers:,} states")
    return step, points


@remembered(maxsize=8)
def solve(system: DispatchModel, options: GridOptions) -> tuple[Stored, dict[str, Any]]:
    """What the policy is stored as, and facts about the solution."""
    step, points = _lay_out(system, options)
    # Coarser grids, solved first, settle the slow differences between distant states.
    ladder = [points]
    while ladder[-1] >= 2 * _FEWEST_POINTS:
        ladder.append(ladder[-1] // 2 + 1)
    values = np.zeros((ladder[-1] if system.servers == 3 else 1, ladder[-1], ladder[-1]))
    for level in reversed(range(len(ladder))):
        tolerance = 1e-2 if level else options.tolerance
        values, lower, upper, sweeps = _iterate(system, values, step * 2**level, tolerance)
        if level:
            values = _refined(values, ladder[level - 1])
    details = {"step": step, "limit": step * (points - 1), "states": values.size, "sweeps": sweeps}
    stored = {
        "values": values,
        "step": step,
        "slopes": _slopes(system) * step,
        "largest_size": 0.25 * details["limit"] * system._speeds.max(),
    }
    return stored, {**details, "grid_lower": lower, "grid_upper": upper}


def constants_of(system: DispatchModel, stored: Stored) -> Constants:
    """What `follow` reads."""
    values, step = stored_array(stored, "values", None, None, None), stored_number(stored, "step")
    points = values.shape[2]
    if points < 2 or not step or values.shape[:2] != (points ** (system.servers - 2), points):
        raise misfit("values")
    return pack(
        values=values.astype(float, copy=False),
        per_step=1 / step,
        slopes=stored_array(stored, "slopes", system.servers).astype(float),
        longest_lead=0.55 * (step * (points - 1)),
        largest_size=stored_number(stored, "largest_size"),
    )


def reach_of(system: DispatchModel, stored: Stored) -> float:
    """The longest backlog that a table of the policy shows."""
    return 0.55 * stored["step"] * (stored["values"].shape[2] - 1)


@compiled
def follow(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The least sojourn plus interpolated value.

    Near the grid's edge the values fear the overflow and would block the short queue as well, so a
    very long job, and the longest backlog, are taken to be shorter than they are.
    """
    shown = Observation(obs, p)
    points, three = q.values.shape[2], p.servers == 3
    longest = second = 0.0
    for i in range(p.servers):
        longest, second = (
            max(longest, shown.backlogs[i]),
            max(second, min(longest, shown.backlogs[i])),
        )
    cap = second + q.longest_lead
    for chosen in range(p.servers):
        time = min(shown.sizes[0], q.largest_size) / p.speed[chosen]
        cost = (min(shown.backlogs[chosen], cap) + time) * q.per_step
        a = b = c = 0
        x = y = z = 0.0
        for i in range(p.servers):
            backlog = (min(shown.backlogs[i], cap) + time * (i == chosen)) * q.per_step
            a, x, b, y = b, y, c, z
            c, z, more = _place(backlog, points, q.slopes[i])
            cost += more
        for plane in range(1 + three):
            low, high = q.values[a + plane, b], q.values[a + plane, b + 1]
            near, far = low[c] + z * (low[c + 1] - low[c]), high[c] + z * (high[c + 1] - high[c])
            cost += (x if plane else 1 - x) * (near + y * (far - near))
        turn.weights[chosen] = cost
    return lowest(turn.weights, _FIRST)
