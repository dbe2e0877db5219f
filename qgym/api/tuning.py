"""The search for a baseline's best options."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

from qgym.api.scoring import Scoring
from qgym.api.screening import Trial, rescore_with_longer_run, score_candidate
from qgym.engine.baselines import Baseline
from qgym.engine.policy import Policy
from qgym.engine.system import System

# A place in each option's grid.
Point = tuple[int, ...]

BEST = "best"
# Grids up to this size are searched whole; larger ones start from a lattice of half this size.
_LATTICE, _LATTICE_BY_FORMULA = 18, 3000
_MOST_VALLEYS = 3
_MOST_JOBS = 400_000
# Simulated candidates meet other random numbers than the final score, which stays unbiased.
_SEED_OFFSET = 1_000_003


def is_free(value: Any) -> bool:
    """Whether an option's value leaves it to be tuned."""
    return isinstance(value, str) and value == BEST


def tuned(
    system: System, baseline: Baseline, options: Mapping[str, Any], scoring: Scoring
) -> Policy:
    """Build the baseline, searching over every option that is set to "best".

    A coarse lattice over the grids finds the valleys, and a pattern search with a shrinking stride
    finds each one's floor: a point that no neighbour, diagonal ones included, improves on.
    """
    free = [name for name, value in options.items() if is_free(value)]
    grids = [baseline.candidates(system, name) for name in free]

    def build(point: Point) -> Policy:
        chosen = {name: grid[i] for name, grid, i in zip(free, grids, point, strict=True)}
        return baseline.build(system, {**options, **chosen})

    if not free:
        return build(())
    given = {name: value for name, value in options.items() if name not in free}
    budget = _LATTICE
    with suppress(ValueError):
        if baseline.build(system, given).known_cost is not None and not scoring.needs_metrics:
            budget = _LATTICE_BY_FORMULA
    run = scoring.with_jobs(min(scoring.job_count, _MOST_JOBS), seed=scoring.seed + _SEED_OFFSET)
    candidates = _Candidates(build, run)
    policy = build(best := _search(candidates, list(map(len, grids)), budget))
    if not candidates.trial(best).converged:
        policy.notes.append("no candidate's run converged in tuning, so better options may exist")
    return policy


class _Candidates:
    """Scores each point once, and picks among points without being fooled by a simulation."""

    def __init__(self, build: Callable[[Point], Policy], scoring: Scoring) -> None:
        self._build, self._scoring = build, scoring
        self._trials: dict[Point, Trial] = {}

    def trial(self, point: Point) -> Trial:
        if point not in self._trials:
            try:
                policy = self._build(point)
            except ValueError:
                # Options may contradict each other, as a lower threshold above an upper one does.
                self._trials[point] = Trial(math.inf)
            else:
                self._trials[point] = score_candidate(policy, self._scoring)
        return self._trials[point]

    def best(self, points: Iterable[Point]) -> Point:
        """The first of the cheapest. A run that was too short for its policy cannot win."""
        ranked = list(points)
        while True:
            ranked.sort(key=lambda point: self.trial(point).rank)
            leader = self.trial(ranked[0])
            if leader.to_confirm is None:
                break
            policy = self._build(ranked[0])
            self._trials[ranked[0]] = rescore_with_longer_run(
                policy, self._scoring, leader.to_confirm
            )
        # The least of many noisy scores is too low, so it must beat an exact one by its interval.
        for point in ranked:
            other = self.trial(point)
            rival = other.exact and other.breach <= leader.breach
            if rival and other.cost < leader.cost + leader.half_width:
                return point
        return ranked[0]


def _search(candidates: _Candidates, sizes: list[int], budget: int) -> Point:
    if math.prod(sizes) <= budget:
        return candidates.best(product(*map(range, sizes)))
    per_axis = max(3, int((budget / 2) ** (1 / len(sizes))))
    strides = [math.ceil((size - 1) / (per_axis - 1)) or 1 for size in sizes]
    # The best value often lies at an end of its grid.
    axes = [[*range(0, size - 1, s), size - 1] for size, s in zip(sizes, strides, strict=True)]
    best = candidates.best(product(*axes))
    others = [p for p in product(*axes) if p != best and _is_valley(candidates, p, axes)]
    others.sort(key=lambda point: candidates.trial(point).rank)
    starts = [best, *others][:_MOST_VALLEYS]
    return candidates.best(_descend(candidates, start, strides, sizes) for start in starts)


def _is_valley(candidates: _Candidates, point: Point, axes: list[list[int]]) -> bool:
    """Whether a point of the lattice has a settled score below all its neighbours'."""
    trial = candidates.trial(point)
    if not trial.converged or trial.to_confirm is not None:
        return False
    places = map(list.index, axes, point)
    around = product(*(axis[max(i - 1, 0) : i + 2] for axis, i in zip(axes, places, strict=True)))
    return all(trial.rank < candidates.trial(other).rank for other in around if other != point)


def _descend(candidates: _Candidates, best: Point, strides: list[int], sizes: list[int]) -> Point:
    """The stride is halved only where it finds nothing better, so a long valley is followed."""
    visited = {best}
    while True:
        strides = [math.ceil(stride / 2) for stride in strides]
        while True:
            lines = zip(best, strides, sizes, strict=True)
            around = ([i, max(i - s, 0), min(i + s, size - 1)] for i, s, size in lines)
            step = candidates.best(product(*around))
            if step in visited:
                break
            visited.add(step)
            visited.add(best := _straight_on(candidates, best, step, sizes))
        if max(strides) == 1:
            return best


def _straight_on(candidates: _Candidates, before: Point, point: Point, sizes: list[int]) -> Point:
    """Repeat a step while that pays (Hooke and Jeeves), which spares scoring all neighbours."""
    while (trial := candidates.trial(point)).exact:
        lines = zip(before, point, sizes, strict=True)
        onward = tuple(min(max(2 * now - last, 0), size - 1) for last, now, size in lines)
        if not ((other := candidates.trial(onward)).exact and other.rank < trial.rank):
            break
        before, point = point, onward
    return point
