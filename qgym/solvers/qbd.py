"""The stationary distribution of a quasi-birth-death process.

The state is a level 0, 1, ... and a phase, and the level moves by one at the most. From some level
on the blocks of the generator repeat, and there pi(n + 1) = pi(n) R, where R is the least solution
of up + R local + R^2 down = 0. R comes from Latouche and Ramaswami's logarithmic reduction, which
stops once the paths that it has not yet counted are less likely than the rounding error. The levels
below are eliminated one by one, and may differ in size. Unstable blocks are refused, and an answer
that fails its balance equations raises.

For a chain in discrete time, give the probabilities as rates: the distribution is the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.settings import require_stable

# Each round doubles the levels that are covered.
_ROUNDS = 64
_RESIDUAL = 1e-10


class Blocks(NamedTuple):
    """One level's rates to the level below, within itself and to the level above."""

    down: np.ndarray
    local: np.ndarray
    up: np.ndarray


@dataclass(frozen=True)
class Stationary:
    """`head` lists each level's probabilities up to the first repeating one; R gives the rest."""

    head: list[np.ndarray]
    rate_matrix: np.ndarray

    def level(self, n: int) -> np.ndarray:
        """The probability of each phase at level n."""
        last = len(self.head) - 1
        if n < 0:
            raise ValueError(f"a level is zero or more, got {n}")
        if n <= last:
            return self.head[n]
        return self.head[last] @ np.linalg.matrix_power(self.rate_matrix, n - last)

    def mean(self, value: Callable[[int], ArrayLike]) -> float:
        """The mean of value(level): a number, or one for each phase.

        Over the repeating levels it must be constant, or linear in the level.
        """
        last = len(self.head) - 1
        first, second, third = (np.asarray(value(last + i), float) for i in range(3))
        if np.abs(first - 2 * second + third).max() > 1e-9 * np.abs([first, third]).max():
            raise ValueError(f"the value must be linear in the level from level {last} on")
        beyond = _summed(self.head[last], self.rate_matrix)
        excess = _summed(beyond @ self.rate_matrix, self.rate_matrix)
        below = sum((self.head[n] * np.asarray(value(n), float)).sum() for n in range(last))
        return float(below + (beyond * first).sum() + (excess * (second - first)).sum())

    @property
    def mean_level(self) -> float:
        return self.mean(lambda n: n)


def solve_qbd(
    blocks: Callable[[int], tuple[ArrayLike | None, ArrayLike, ArrayLike]], repeats_from: int
) -> Stationary:
    """Solve the process whose level n has the rates blocks(n) = (down, local, up).

    The diagonal of `local` and the `down` of level 0 are ignored. All three blocks are the same at
    every level from `repeats_from` on. Phases that are never entered are fine if they can be left.
    """
    if repeats_from < 1:
        raise ValueError(f"repeats_from must be 1 or more, got {repeats_from}")
    levels = [_read(n, *blocks(n)) for n in range(repeats_from + 2)]
    for n in range(1, len(levels)):
        shape = len(levels[n].local), len(levels[n - 1].local)
        if levels[n].down.shape != shape or levels[n - 1].up.shape != shape[::-1]:
            raise ValueError(f"the blocks between levels {n - 1} and {n} do not fit their phases")
    for ours, next_up in zip(*levels[-2:], strict=True):
        if ours.shape != next_up.shape or not np.allclose(ours, next_up, rtol=1e-12, atol=0):
            raise ValueError(f"the blocks do not repeat from level {repeats_from} on")
    down, local, up = levels[-1]
    try:
        phases = _stationary(down + local + up)
        require_stable(
            "the level's mean rate up < its mean rate down",
            phases @ up.sum(axis=1),
            # Rounding must not let a drift of exactly zero pass.
            phases @ down.sum(axis=1) * (1 - 1e-12),
        )
        solution = _eliminate(levels[:-1], up @ _first_passage(down, local, up))
    except np.linalg.LinAlgError:
        raise ValueError("the process has more than one closed class of states") from None
    _check_balance(levels, solution)
    return solution


def _read(n: int, down: ArrayLike | None, local: ArrayLike, up: ArrayLike) -> Blocks:
    """A level's checked blocks, with the diagonal that makes each row sum to zero."""
    within = np.array(local, float, ndmin=2)
    below = np.array(down, float, ndmin=2) if n else np.zeros((len(within), 0))
    level = Blocks(below, within, np.array(up, float, ndmin=2))
    if within.shape != (len(within),) * 2 or any(b.shape[:-1] != (len(within),) for b in level):
        raise ValueError(f"the blocks of level {n} need a row for each phase, and `local` a column")
    np.fill_diagonal(within, 0)
    if not all(((block >= 0) & (block < np.inf)).all() for block in level):
        raise ValueError(f"level {n} has a rate that is negative or not finite")
    np.fill_diagonal(within, -sum(block.sum(axis=1) for block in level))
    return level


def _leaking(rates: np.ndarray, leaks: np.ndarray | float) -> np.ndarray:
    """Minus the generator with these rates off the diagonal, and `leaks` out of it.

    Summing the diagonal afresh avoids a subtraction (Grassmann, Taksar and Heyman).
    """
    matrix = -rates
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, leaks - matrix.sum(axis=1))
    return matrix


def _stationary(rates: np.ndarray) -> np.ndarray:
    """The stationary distribution of a finite chain, by eliminating states without subtracting."""
    matrix = _leaking(rates, 0.0)
    matrix[:, 0] = np.abs(matrix).max() or 1.0
    # The likeliest state is recurrent, so every other one can be eliminated in its favour.
    rough = np.linalg.solve(matrix.T, np.eye(len(matrix))[0])
    order = np.argsort(-rough)
    work = rates[np.ix_(order, order)]
    for k in range(len(work) - 1, 0, -1):
        leaving = work[k, :k].sum()
        if not leaving > 0:
            raise np.linalg.LinAlgError
        work[:k, k] /= leaving
        work[:k, :k] += np.outer(work[:k, k], work[k, :k])
    weights = np.ones(len(work))
    for k in range(1, len(work)):
        weights[k] = weights[:k] @ work[:k, k]
    return weights[np.argsort(order)] / weights.sum()


def _first_passage(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> np.ndarray:
    """G: from each phase, the chance of each phase on first reaching the level below."""
    passage, climbed = np.zeros_like(local), np.eye(len(local))
    for _ in range(_ROUNDS):
        moves = np.hstack([down, up])
        down, up = np.hsplit(np.linalg.solve(_leaking(local, moves.sum(axis=1)), moves), 2)
        passage += climbed @ down
        climbed = climbed @ up
        if climbed.sum(axis=1).max() < np.finfo(float).eps:
            return passage
        down, local, up = down @ down, down @ up + up @ down, up @ up
    raise ArithmeticError("the logarithmic reduction did not converge")


def _summed(row: np.ndarray, rate_matrix: np.ndarray) -> np.ndarray:
    """row (I + R + R^2 + ...)."""
    return np.linalg.solve(np.eye(len(row)) - rate_matrix.T, row)


def _eliminate(levels: list[Blocks], returns: np.ndarray) -> Stationary:
    """Fold the levels in from the top; `returns` has the rates of excursions above the last."""
    steps: list[np.ndarray] = []
    for level, below in zip(levels[:0:-1], levels[-2::-1], strict=True):
        stay = _leaking(level.local + returns, level.down.sum(axis=1))
        if not steps:
            rate_matrix = np.linalg.solve(stay.T, level.up.T).T
        steps.append(np.maximum(np.linalg.solve(stay.T, below.up.T).T, 0))
        returns = steps[-1] @ level.down
    # With many servers the levels' masses span more than a float does, so keep their logarithms.
    head, logs = [_stationary(levels[0].local + returns)], [0.0]
    for step in reversed(steps):
        row = head[-1] @ step
        mass = row.sum()
        head.append(row / mass if mass else row)
        logs.append(logs[-1] + np.log(mass) if mass else -np.inf)
    masses = np.exp(np.array(logs) - max(logs))
    masses /= masses[:-1].sum() + masses[-1] * _summed(head[-1], rate_matrix).sum()
    return Stationary([mass * row for mass, row in zip(masses, head, strict=True)], rate_matrix)


def _check_balance(levels: list[Blocks], solution: Stationary) -> None:
    rows = [solution.level(n) for n in range(len(levels) + 1)]
    downs = [level.down for level in levels[1:]] + [levels[-1].down]
    error = flow = 0.0
    for n, level in enumerate(levels):
        net = rows[n] @ level.local + rows[n + 1] @ downs[n]
        error += np.abs(net + rows[n - 1] @ levels[n - 1].up if n else net).sum()
        flow -= rows[n] @ level.local.diagonal()
    (down, local, up), matrix = levels[-1], solution.rate_matrix
    quadratic = np.abs(up + matrix @ (local + matrix @ down)).max() / np.abs(local).max()
    if not (error <= _RESIDUAL * flow and quadratic <= _RESIDUAL):
        raise ArithmeticError(f"the QBD's solution misses its equations by {error + quadratic:.1e}")
