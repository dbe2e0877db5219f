"""The linear systems of Markov chains: (A + u v') x = b, where A is minus a generator.

A has rows that sum to zero or more. The rank-one term takes away the singularity of a closed
chain. Small and banded systems go to sparse LU. Others go to BiCGSTAB with an incomplete LU. That
can break down, so every answer is judged by its true residual and LU remains the fallback.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.solvers.direct import AnchoredChains, ConvergenceError, factorised, factorised_dominant

_DIRECT_UP_TO = 2000
NARROW_BAND = 24
_FALLBACK_UP_TO = 400_000
_RESTARTS = 20
# Nearer to 1, nearly decomposable chains converge slowly.
_RELAXATION = 0.85
_ITERATIONS = 300
# Entries to visit in one compiled call, which Ctrl-C cannot interrupt.
_WORK_PER_CALL = 30_000_000


@compiled
def _factor(
    matrix: Any, shift: float, relaxation: float, parts: Any, rightward: np.ndarray
) -> None:
    """Split A into L, its diagonal and U, and divide each row by its pivot in a diagonal ILU.

    The pivot gives up `relaxation` times the fill that is dropped. Keeping row sums nearly right
    in this way speeds up the slow, smooth errors of a long queue.
    """
    first, columns, entries = matrix
    (l_first, l_columns, l_entries), (u_first, u_columns, u_entries), diagonal, inverse = parts
    below = above = 0
    for i in range(len(diagonal)):
        own, exact, dropped, right = 0.0, 0.0, 0.0, 0.0
        for k in range(first[i], first[i + 1]):
            j = columns[k]
            if j < i:
                back = 0.0
                for m in range(u_first[j], u_first[j + 1]):
                    back += u_entries[m] if u_columns[m] == i else 0.0
                exact += entries[k] * back
                dropped += entries[k] * (rightward[j] - back)
                l_columns[below], l_entries[below] = j, entries[k]
                below += 1
            elif j > i:
                right += entries[k]
                u_columns[above], u_entries[above] = j, entries[k]
                above += 1
            else:
                own = entries[k]
        inverse[i] = 1.0 / (own + shift - exact - relaxation * dropped)
        l_first[i + 1], u_first[i + 1] = below, above
        for k in range(l_first[i], l_first[i + 1]):
            l_entries[k] *= inverse[i]
        for k in range(u_first[i], u_first[i + 1]):
            u_entries[k] *= inverse[i]
        diagonal[i], rightward[i] = own * inverse[i], right * inverse[i]


@compiled
def _forward(lower: Any, x: np.ndarray) -> None:
    first, columns, entries = lower
    k = np.uint64(0)
    for i in range(len(x)):
        total = x[i]
        while k < first[i + 1]:
            total -= entries[k] * x[columns[k]]
            k += np.uint64(1)
        x[i] = total


@compiled
def _backward(upper: Any, b: np.ndarray, x: np.ndarray) -> float:
    first, columns, entries = upper
    k, whole = np.uint64(first[len(x)]), 0.0
    for i in range(len(x) - 1, -1, -1):
        row = np.uint64(i)
        total = b[row]
        while k > first[row]:
            k -= np.uint64(1)
            total -= entries[k] * x[columns[k]]
        x[row] = total
        whole += total
    return whole


@compiled(inline=False)
def _apply(parts: Any, border: Any, x: np.ndarray, t: np.ndarray, out: np.ndarray) -> None:
    """(I + L)^-1 A (I + U)^-1 x in the two sweeps alone, by Eisenstat's trick."""
    lower, upper, diagonal, inverse = parts
    pin, weight, transposed = border
    whole = _backward(upper, x, t)
    common = 0.0 if transposed else weight * t[pin]
    for i in range(len(x)):
        out[i] = x[i] + (diagonal[i] - 2.0) * t[i] + common * inverse[i]
    if transposed:
        out[pin] += weight * whole * inverse[pin]
    _forward(lower, out)
    for i in range(len(x)):
        out[i] += t[i]


@compiled
def _bicgstab(parts: Any, border: Any, work: np.ndarray, scalars: np.ndarray, rounds: int) -> bool:
    """Go on for some rounds; return whether the recurrence has converged or broken down."""
    x, r, shadow, p, v, t, scratch = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    tolerance, rho = scalars[0], scalars[1]
    for _ in range(rounds):
        _apply(parts, border, p, scratch, v)
        pivot = 0.0
        for i in range(len(x)):
            pivot += shadow[i] * v[i]
        alpha = rho / pivot
        if not abs(alpha) < np.inf:
            return True
        for i in range(len(x)):
            x[i] += alpha * p[i]
            r[i] -= alpha * v[i]
        _apply(parts, border, r, scratch, t)
        along, square = 0.0, 0.0
        for i in range(len(x)):
            along += t[i] * r[i]
            square += t[i] * t[i]
        omega = along / square
        if not 0.0 < abs(omega) < np.inf:
            return True
        large, next_rho = False, 0.0
        for i in range(len(x)):
            x[i] += omega * r[i]
            r[i] -= omega * t[i]
            large |= abs(r[i]) > tolerance
            next_rho += shadow[i] * r[i]
        if not large:
            return True
        beta, rho = next_rho / rho * alpha / omega, next_rho
        for i in range(len(x)):
            p[i] = r[i] + beta * (p[i] - omega * v[i])
    scalars[1] = rho
    return False


class LinearSystem:
    """A x = b. With `pin`, (A + weight 1 e_pin') x = b. `transposed` transposes the whole."""

    def __init__(
        self, matrix: sparse.csr_array, pin: int | None = None, transposed: bool = False
    ) -> None:
        self._given, self._transposed, self._pin = matrix, transposed, pin
        self._shift = 1e-5 * (float(matrix.diagonal().mean()) or 1.0)
        self.weight = 0.0 if pin is None else 1e3 * self._shift
        self._border = (pin or 0, self.weight, transposed)

    def _split(self, relaxation: float) -> Any:
        matrix, size = self._rows, self._rows.shape[0]
        # Unsigned indices spare compiled code its check for negative ones.
        halves = [
            (np.zeros(size + 1, np.uint32), np.empty(matrix.nnz, np.uint32), np.empty(matrix.nnz))
            for _ in "LU"
        ]
        parts = (*halves, np.empty(size), np.empty(size))
        arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
        _factor(arrays, self._shift, relaxation, parts, np.empty(size))
        return parts

    @cached_property
    def _rows(self) -> sparse.csr_array:
        return self._given.T.tocsr() if self._transposed else self._given

    @cached_property
    def _lu(self) -> Any:
        size, matrix = self._given.shape[0], self._given
        if self._pin is None:
            return factorised_dominant(matrix)
        places = (np.arange(size), np.full(size, self._pin))
        return factorised(
            matrix + sparse.csr_array((np.full(size, self.weight), places), matrix.shape)
        )

    @cached_property
    def _anchored(self) -> AnchoredChains:
        return AnchoredChains(
            self._given, np.zeros(self._given.shape[0], int), np.array([self._pin])
        )

    def _directly(self, b: np.ndarray) -> np.ndarray:
        if self._pin is None or len(b) <= _DIRECT_UP_TO:
            return self._lu.solve(b, "T" if self._transposed else "N")
        # The rank-one term is a full column, which would fill a large factorisation.
        if not self._transposed:
            gain, bias = self._anchored.values(b)
            return bias - bias[self._pin] + gain / self.weight
        x = self._anchored.balance(b - b.sum() * (np.arange(len(b)) == self._pin))
        return x + self._anchored.stationary * (b.sum() / self.weight - x.sum())

    def _is_narrow(self) -> bool:
        """Whether the entries lie in a thin band, as for one long queue, where LU fills little."""
        matrix = self._given
        firsts, lasts = matrix.indices[matrix.indptr[:-1]], matrix.indices[matrix.indptr[1:] - 1]
        return int(np.abs(lasts - firsts).max()) <= NARROW_BAND

    def _residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        residual, pin = b - self._rows @ x, self._pin or 0
        if self._transposed:
            residual[pin] -= self.weight * x.sum()
            return residual
        return residual - self.weight * x[pin]

    def solve(self, b: np.ndarray, tolerance: float, guess: np.ndarray | None = None) -> np.ndarray:
        """An x whose residual is within `tolerance` everywhere, or is down to rounding error."""
        if self._is_iterated:
            x = self._iterate(b, tolerance, np.zeros(len(b)) if guess is None else guess)
            if x is not None:
                return x
            if len(b) > _FALLBACK_UP_TO:
                raise ConvergenceError(f"BiCGSTAB did not converge on {len(b):,} states")
        with np.errstate(all="ignore"):
            x = self._directly(b)
            x = x + self._directly(self._residual(b, x))
        if not np.isfinite(x).all():
            raise ConvergenceError("a policy's linear system is numerically singular")
        return x

    def refined(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """An answer of `solve`, taken on to rounding error if the iteration gets there."""
        better = self._iterate(b, 0.0, x) if self._is_iterated else None
        return x if better is None else better

    @property
    def _is_iterated(self) -> bool:
        return self._given.shape[0] > _DIRECT_UP_TO and not self._is_narrow()

    def _iterate(self, b: np.ndarray, tolerance: float, x: np.ndarray) -> np.ndarray | None:
        rounds = min(max(_WORK_PER_CALL // (4 * self._rows.nnz), 1), _ITERATIONS)
        rounding = 8 * np.finfo(float).eps * self._rows.data.max()
        work, shadows = np.empty((7, len(b))), np.random.default_rng(0)
        # It is the columns of a transposed chain that sum to zero.
        parts = self._split(0.0 if self._transposed else _RELAXATION)
        residual, failures = self._residual(b, x), 0
        for _ in range(_RESTARTS):
            worst = np.abs(residual).max()
            goal = max(tolerance, rounding * np.abs(x).max())
            if worst <= goal:
                return x
            work[0], work[1] = 0.0, residual * parts[3]
            _forward(parts[0], work[1])
            work[2], work[3] = shadows.random(len(b)) - 0.5, work[1]
            target = np.abs(work[1]).max() * max(goal / worst / 4, 1e-11)
            scalars = np.array([target, (work[2] * work[1]).sum()])
            for _ in range(0, _ITERATIONS * (failures + 1), rounds):
                if _bicgstab(parts, self._border, work, scalars, rounds):
                    break
            _backward(parts[1], work[0], work[1])
            after = self._residual(b, x + work[1])
            if np.abs(after).max() < worst:
                x, residual = x + work[1], after
            if not np.abs(after).max() < max(worst / 2, goal):
                failures += 1
                if failures == 1:
                    parts = self._split(0.0)
                elif len(b) <= _FALLBACK_UP_TO:
                    break
        return None
