"""A histogram of sojourns that lies among a system's totals, and its percentiles.

A system counts each sojourn in multiples of a typical one, so that any unit of time fits.
"""

import numpy as np

from qgym.base.compiler import compiled

# The histogram cuts each power of two into cells of equal width.
_CELL_BITS, _LOWEST_OCTAVE, _OCTAVES = 6, -16, 44
CELLS_PER_OCTAVE = 1 << _CELL_BITS
CELLS = _OCTAVES * CELLS_PER_OCTAVE + 1
_OCTAVE_OF, _PLACE_OF = np.divmod(np.arange(CELLS), CELLS_PER_OCTAVE)
EDGES = np.append(0.0, np.ldexp(1 + _PLACE_OF / CELLS_PER_OCTAVE, _LOWEST_OCTAVE + _OCTAVE_OF))
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# The histogram's columns: how many sojourns fell in a cell, and their sum.
COUNT, SUM = COLUMNS = range(2)
PERCENTILES = {"p50_sojourn": 0.5, "p95_sojourn": 0.95, "p99_sojourn": 0.99}


@compiled
def cell_of(x: float) -> int:
    """The i with EDGES[i] <= x < EDGES[i + 1], or the last cell.

    A float's exponent and leading bits are that number already. `math.frexp` would give them too,
    but through a library call for every job.
    """
    leading = int(np.float64(x).view(np.int64)) >> (_MANTISSA_BITS - _CELL_BITS)
    lowest = (_EXPONENT_BIAS + _LOWEST_OCTAVE) * CELLS_PER_OCTAVE
    return min(max(leading - lowest + 1, 0), CELLS - 1)


def percentiles(histogram: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Quantiles of the sojourns, from the count and the sum in each cell.

    A cell's values are taken as spread evenly about their mean. The spread shrinks as the cell
    stands out from a neighbour, which marks an atom, and is zero beside an empty one. So no
    quantile lies outside the values seen.
    """
    counts, sums = histogram[:, COUNT], histogram[:, SUM]
    below, padded = np.cumsum(counts), np.pad(counts, 1)
    cells = np.minimum(np.searchsorted(below, shares * below[-1]), CELLS - 1)
    above = (below[cells] - shares * below[-1]) / counts[cells]
    means = sums[cells] / counts[cells]
    evenness = np.minimum(2 * np.minimum(padded[cells], padded[cells + 2]) / counts[cells], 1.0)
    reach = evenness * np.minimum(means - EDGES[cells], EDGES[cells + 1] - means)
    return means + reach * (1 - 2 * above)


@compiled
def count_in(histogram: np.ndarray, scaled: float) -> None:
    cell = np.uint64(cell_of(scaled))
    histogram[cell, COUNT] += 1.0
    histogram[cell, SUM] += scaled


def tail_metrics(histogram: np.ndarray, per_unit: float) -> dict[str, float]:
    """The percentiles of sojourns that were multiplied by `per_unit` before they were counted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = percentiles(histogram, np.array(list(PERCENTILES.values()))) / per_unit
    # Later digits are the sums' rounding error, which would turn a constant 8 into 7.99...
    return {name: float(f"{x:.10g}") for name, x in zip(PERCENTILES, tails, strict=True)}
