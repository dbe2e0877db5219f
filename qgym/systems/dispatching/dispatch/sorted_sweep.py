"""One sweep of value iteration on a lattice of sorted backlogs. `grid.py` has the equations.

Both integrals interpolate quadratically. Linear interpolation would add variance to every job and
to every gap, and many servers multiply the second, which would call for a much shorter step.

A job may not take a backlog beyond its cap, unless it is then the longest. The longest may pass the
lattice's edge, where the value goes on as `curvature` / 2 times the square of the total work.

Backlogs are in steps, and values are times.
"""

import math

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.systems.dispatching.dispatch.static import bands_at
from qgym.workload import Distribution

# Sizes are a step apart at first, and then each is about this many times the last.
_GROWTH = 1.25


def size_rule(sizes: Distribution, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers of `unit` and their weights, which integrate a quadratic of the size exactly.

    Only the variance among the longest jobs, which bring 1e-4 of the work, is left out.
    """
    top = float(sizes.quantile(1 - 1e-4, 1)) / unit
    nodes = [0, 1, 2]
    while nodes[-1] < top:
        nodes.append(max(nodes[-1] + 1, round(nodes[-1] * _GROWTH)))
    cells = np.diff(bands_at(sizes, np.array(nodes[1:]) * unit).moments, axis=0)
    cells /= unit ** np.arange(3)
    chance, work, _ = cells[-1]
    if chance > 1e-14:
        # The last cell is centred on the mean of the tail.
        nodes.append(max(nodes[-1] + 2, round(2 * work / chance) - nodes[-1]))
        cells[-1, 2] = work**2 / chance
    weights = np.zeros(len(nodes))
    for cell in range(len(nodes) - 1):
        # The mean of the two parabolas through the cell's ends and one neighbour.
        for start in (max(cell - 1, 0), min(cell, len(nodes) - 3)):
            powers = np.vander(np.array(nodes[start : start + 3], float), increasing=True)
            weights[start : start + 3] += np.linalg.solve(powers.T, cells[cell]) / 2
    kept = abs(weights) > 1e-14
    return np.array(nodes)[kept], weights[kept] / weights[kept].sum()


@compiled
def beyond(others: float, longest: float, edge: int, curvature: float) -> float:
    """What the longest backlog adds to the value at the edge. `others` is the sum of the rest."""
    return curvature * max(longest - edge, 0.0) * (others + (longest + edge) / 2)


@compiled
def _try_row(best: np.ndarray, values: np.ndarray, wait: float) -> None:
    for j in range(len(best)):
        cost = values[j] + wait
        best[j] = cost if cost < best[j] else best[j]


@compiled
def _try_shorter(
    g: Constants, values: np.ndarray, short: np.ndarray, rank: int, size: int, best: np.ndarray
) -> None:
    """Lower `best`, a row of costs, where it pays to send the job to the backlog of this rank."""
    table, last, edge = g.table, len(short) - 1, len(best) - 1
    raised, wait = short[rank] + size, short[rank] * g.step
    # The row with the raised backlog in its place, and the part of a row that the others make.
    row = rest = others = place = 0
    for r in range(last):
        backlog = short[r + (r >= rank)]
        rest, others = rest + table[r, backlog], others + backlog
        row += table[r + (backlog > raised), backlog]
        place += backlog <= raised
    row += table[place, min(raised, edge + 1)]
    if row >= 0:
        start = max(raised, short[last])
        _try_row(best[start:], values[row + start :], wait)
    if rest >= 0:
        # Here it overtakes the longest backlog.
        for j in range(short[last], min(raised, g.caps[last] + 1)):
            cost = wait + values[rest + table[last, j] + min(raised, edge)]
            best[j] = min(best[j], cost + beyond(others + j, raised, edge, g.curvature))


@compiled(inline=False)
def decide(
    g: Constants, values: np.ndarray, rows: np.ndarray, best: np.ndarray, out: np.ndarray
) -> None:
    """W on these rows, less the mean service time. `best` is room for a whole row."""
    edge, step, curvature = len(best) - 1, g.step, g.curvature
    for i in range(len(rows)):
        short = rows[i]
        row = others = 0
        for r in range(len(short)):
            row, others = row + g.table[r, short[r]], others + short[r]
        low = short[-1]
        costs, mean = best[low:], out[row + low : row + edge + 1]
        for j in range(len(mean)):
            mean[j] = 0.0
        for k in range(len(g.sizes)):
            size, weight = g.sizes[k], g.weights[k]
            inside = max(len(costs) - size, 0)
            joined, waits = values[row + low + size :], g.waits[low:]
            for j in range(inside):
                costs[j] = joined[j] + waits[j]
            at_edge = values[row + edge]
            for j in range(low + inside, edge + 1):
                best[j] = j * step + at_edge + beyond(others, j + size, edge, curvature)
            for rank in range(len(short)):
                if rank == 0 or short[rank] > short[rank - 1]:
                    _try_shorter(g, values, short, rank, size, best)
            for j in range(len(mean)):
                mean[j] += weight * costs[j]


@compiled(inline=False)
def drain(g: Constants, arriving: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """V + g from W: within one step either a job arrives, or all backlogs fall by one point.

    The parabola's third point is one step earlier. An idle server is idle there too, so no kink
    lies among the three. At a cap it is two steps later, which elsewhere gives a worse policy. W
    holds the shortest backlog as a term, whose kink at zero is then kept out of the parabola.
    """
    rate, edge, table = g.rate, g.caps[-1], g.table
    none = math.exp(-rate)
    late = -math.expm1(-rate) / rate - none
    early, bend = 1 - none - late, (late + none) / 2 - late / rate
    out[0] = arriving[0]
    for i in range(len(rows)):
        short = rows[i]
        row = upper = lower = lowest = 0
        for r in range(len(short)):
            row += table[r, short[r]]
            upper += table[r, short[r] + (short[r] > 0)]
            lower += table[r, max(short[r] - 1, 0)]
            lowest += table[r, max(short[r] - 2, 0)]
        kink = g.step * (short[0] == 1)
        for j in range(max(short[-1], 1), edge + 1):
            here, below = arriving[np.uint64(row + j)], np.uint64(lower + j - 1)
            if upper >= 0 and j < edge:
                curve = arriving[np.uint64(upper + j + 1)] - 2 * here + arriving[below]
            else:
                curve = here - 2 * arriving[below] + arriving[lowest + max(j - 2, 0)] - kink
            linear = early * here + late * arriving[below] + none * out[below]
            out[np.uint64(row + j)] = linear - bend * curve
