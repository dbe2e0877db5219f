"""BiCGSTAB with multigrid as its preconditioner, block by block.

The solution is float64 and the other vectors are float32. Their rounding error builds up, so the
recurrence starts again from the true residual, and only that decides when to stop.
"""

import math
from typing import Any

import numpy as np

from qgym.base.compiler import compiled
from qgym.solvers.blocks import in_blocks
from qgym.solvers.multigrid import Level, Multigrid, entry, row_times

# How far one recurrence may lower the residual in float32, and in how many cycles.
_DEEPEST_FALL, _MOST_CYCLES = 1e-5, 120
_RESTARTS, _MOST_FAILURES = 20, 2
_EPSILON = float(np.finfo(float).eps)


@compiled
def _shadow(i: Any) -> float:
    """An entry of the shadow residual, which is noise and so need not be stored."""
    code = (i + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return float(np.int64((code ^ (code >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)))


@compiled
def _residual(start: int, end: int, level: Level, x: Any, gain: float, b: Any, r: Any) -> Any:
    """Set r. Returns its product with the shadow, its sum and maximum norms, and the largest x."""
    along = total = worst = largest = 0.0
    for i in range(np.uint64(start), np.uint64(end)):
        left = entry(b, i) - row_times(level, x, gain, i)
        r[i] = left
        along, total = along + left * _shadow(i), total + abs(left)
        worst, largest = max(worst, abs(left)), max(largest, abs(x[i]))
    return along, total, worst, largest


@compiled
def _multiply(start: int, end: int, level: Level, z: Any, gain: float, r: Any, out: Any) -> Any:
    """Set out = A z + gain. Returns its products with the shadow, with r and with itself."""
    along = with_r = square = 0.0
    for i in range(np.uint64(start), np.uint64(end)):
        value = row_times(level, z, gain, i)
        out[i] = value
        along, with_r = along + value * _shadow(i), with_r + value * r[i]
        square += value * value
    return along, with_r, square


@compiled
def _advance(start: int, end: int, step: float, z: Any, image: Any, x: Any, r: Any) -> Any:
    """Move x along z. Returns the new r's product with the shadow, and its two norms."""
    along = total = worst = 0.0
    for i in range(np.uint64(start), np.uint64(end)):
        x[i] += step * z[i]
        left = r[i] - step * image[i]
        r[i] = left
        along, total, worst = along + left * _shadow(i), total + abs(left), max(worst, abs(left))
    return along, total, worst


@compiled
def _turn(start: int, end: int, beta: float, omega: float, r: Any, v: Any, p: Any) -> None:
    for i in range(np.uint64(start), np.uint64(end)):
        p[i] = r[i] + beta * (p[i] - omega * v[i])


def _combined(by_block: list[Any], sums: int) -> list[Any]:
    """The first `sums` answers added up over the blocks, and the largest of each other one."""
    columns = zip(*by_block, strict=True)
    return [np.float64(sum(c) if k < sums else max(c)) for k, c in enumerate(columns)]


class Krylov:
    """Improves `x` in place, and `gain`, towards A x + gain = b."""

    def __init__(self, multigrid: Multigrid, b: np.ndarray, x: np.ndarray, gain: float) -> None:
        self._multigrid, self._level, self._b = multigrid, multigrid.levels[0], b
        self.x, self.gain = x, gain
        self._r, self._p, self._v, self._t, self._z = (
            np.empty(len(x), np.float32) for _ in range(5)
        )

    def solve(self, tolerance: float, fastest: float, shares: bool = False) -> bool:
        """Whether the residual came within `tolerance` everywhere, or down to rounding error.

        `fastest` is the largest rate of leaving a state. With `shares`, x is a distribution, and
        the tolerance is on the sum of the residuals.
        """
        last, failures, x = math.inf, 0, self.x
        for _ in range(_RESTARTS):
            if shares and not self._b.any():
                x /= x.sum()
            by_block = in_blocks(_residual, len(x), self._level, x, self.gain, self._b, self._r)
            rho, total, worst, largest = _combined(by_block, 2)
            size = total if shares else worst
            goal = max(tolerance, 8 * _EPSILON * fastest * (4.0 if shares else largest))
            # Unlike the largest entry, the sum shows a nan.
            if not math.isfinite(total):
                return False
            if size <= goal:
                return True
            failures += not size < last / 2
            if failures == _MOST_FAILURES:
                return False
            last = size
            self._recur(rho, max(0.9 * goal, _DEEPEST_FALL * size), shares)
        return False

    def _recur(self, rho: Any, target: float, shares: bool) -> None:
        r, p, v, z, size = self._r, self._p, self._v, self._z, len(self.x)
        p[:] = r
        for _ in range(_MOST_CYCLES // 2):
            steps = []
            for source, image in ((p, v), (r, self._t)):
                gain = self._multigrid.cycle(source, z) * (not shares)
                by_block = in_blocks(_multiply, size, self._level, z, gain, r, image)
                along, with_r, square = _combined(by_block, 3)
                step = rho / along if source is p else with_r / square
                if not 0.0 < abs(step) < math.inf:
                    return
                steps.append(step)
                self.gain += float(step) * gain
                by_block = in_blocks(_advance, size, step, z, image, self.x, r)
                next_rho, total, worst = _combined(by_block, 2)
                if not (total if shares else worst) > target:
                    return
            alpha, omega = steps
            in_blocks(_turn, size, next_rho / rho * alpha / omega, omega, r, v, p)
            rho = next_rho
