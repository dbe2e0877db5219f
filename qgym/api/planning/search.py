"""The search for the cheapest setting that meets the targets. docs/plan.md describes it."""

import math
from collections.abc import Callable
from itertools import pairwise

from qgym.api.planning.axes import Axis, spread
from qgym.api.planning.question import Point
from qgym.api.planning.trials import UNDECIDED, Trial, Trials

# Given values are all tried if they make at most this many settings, for one key and for more.
_FEW_VALUES, _FEW_SETTINGS = 40, 200
# Up to this many cheaper values are all tried; of more, an even sample.
_ALL_CHEAPER, _SAMPLE = 16, 6
MOST_TRIALS = 2000
# Runs grow by this factor, to this multiple of `jobs`, and to this sum over all long ones.
_LONGER, _LONGEST, _MOST_LENGTH = 4, 16, 100
# A saving below this share is not worth a run longer than `jobs`.
_WORTHWHILE = 0.02
# Figures that differ by less count as level, as do two values whose ratio is below `_WIDE`.
_LEVEL, _CLOSE, _WIDE = 1e-3, 0.005, 1.3
# A key whose every value needs a search of its own is found to this ratio, unless it is small.
_NARROW = 1.15
# Among several keys, one may trade against another for ever. It is doubled or halved this often.
_MOST_STEPS = 4


class _SpentError(Exception):
    """The search has tried as many settings as it may."""


class Search:
    """A line search along the first key, whose every point is a line search along the next."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._price = trials, trials.question.price
        self._axes = axes = trials.question.axes
        size = math.prod(map(len, axes))
        few = size <= (_FEW_VALUES if len(axes) == 1 else _FEW_SETTINGS)
        self.exhaustive = few and all(axis.given for axis in axes)
        self.spent, self._length = False, 0.0
        # For each setting of the earlier keys, the places tried for the next.
        self._tried: dict[Point, set[int]] = {}
        # For each key, the places at which a walk was cut short.
        self.cut: list[set[int]] = [set() for _ in axes]
        self._surveyed: set[int] = set()
        self._starts = [axis.seeds[0] for axis in axes]

    def run(self) -> Trial:
        """The confirmed plan, or else the setting that comes nearest."""
        self._orient()
        while True:
            best = self._best()
            if (rival := self._undecided(best)) is not None:
                self._lengthen(rival)
            elif not best.meets:
                nearest = self._nearest(best)
                if nearest.confirmed or not nearest.score.values:
                    return nearest
                self._trials.run(nearest.point, max(nearest.score.length, 1), confirm=True)
            elif not best.confirmed:
                self._trials.run(best.point, max(best.score.length, 1), confirm=True)
            elif best.score.short and self._may_lengthen(best, _LONGEST):
                self._lengthen(best)
            else:
                return best

    def _orient(self) -> None:
        """For a key of unknown meaning, the cheap side is that on which the targets are harder."""
        powers = {}
        for depth in [i for i, power in self._price.powers.items() if not power]:
            axis, found = self._axes[depth], {}
            ends = {1: axis.seeds[0], -1: axis.seeds[0]}
            for direction in [1, -1] * 12:
                point = (*self._starts[:depth], ends[direction], *self._starts[depth + 1 :])
                found[ends[direction]] = self._trials.at(point)
                low, high = found[min(found)], found[max(found)]
                if _nearer(low, high) or _nearer(high, low):
                    break
                step = axis.step(ends[direction], direction)
                ends[direction] = ends[direction] if step is None else step
            powers[depth] = -1 if _nearer(low, high) else 1
        if powers:
            self._price.orient(powers)
            self._trials.latest.clear()

    def _best(self) -> Trial:
        if not self.spent:
            try:
                self._line(())
            except _SpentError:
                self.spent = True
        return min(self._trials.latest.values(), key=lambda trial: trial.rank)

    def _line(self, prefix: Point) -> Trial:
        """The best setting that begins with `prefix`."""
        depth = len(prefix)
        if depth == len(self._axes):
            if prefix not in self._trials.latest and len(self._trials.latest) >= MOST_TRIALS:
                raise _SpentError
            return self._trials.at(prefix)
        axis, found = self._axes[depth], dict[int, Trial]()
        tried = self._tried.setdefault(prefix, set())

        def at(place: int) -> Trial:
            if place not in found:
                tried.add(place)
                found[place] = self._line((*prefix, place))
            return found[place]

        if tried:
            places = sorted(tried)
        elif self.exhaustive or axis.numbers is None:
            places = list(range(len(axis)))
        else:
            # A later line begins where the last one ended.
            first = not any(len(other) == depth and other != prefix for other in self._tried)
            start = min(axis.seeds if first else [self._starts[depth]], key=lambda i: at(i).rank)
            for direction in (-1, 1) if self._dearer(depth) < 0 else (1, -1):
                self._walk(depth, start, direction, at, found)
            places = []
        while True:
            for place in places:
                at(place)
            best = min(sorted(found), key=lambda place: found[place].rank)
            places = self._gaps(depth, best, found) or self._survey(depth, best, found)
            if not places:
                if found[best].meets:
                    self._starts[depth] = best
                return found[best]

    def _dearer(self, depth: int) -> int:
        """The direction in which this key raises the price, whatever the later keys are."""
        later = any(self._price.dearer(i) for i in range(depth + 1, len(self._axes)))
        return 0 if later else self._price.dearer(depth)

    def _walk(
        self,
        depth: int,
        place: int,
        direction: int,
        at: Callable[[int], Trial],
        found: dict[int, Trial],
    ) -> None:
        """Double or halve the value until that has twice been of no use."""
        axis, last, idle, steps = self._axes[depth], at(place), 0.0, 0
        while idle < 2 and (step := axis.step(place, direction)) is not None:
            best = min(found.values(), key=lambda trial: trial.rank)
            if best.meets and direction == self._dearer(depth):
                return
            steps += last.meets
            if steps > _MOST_STEPS and depth < len(self._axes) - 1 and not axis.given:
                self.cut[depth].add(place)
                return
            trial, place = at(step), step
            if _improves(trial, last):
                idle = 0.0
            elif best.shortfall < math.inf:
                # An overloaded system can look the same until it has many times the capacity.
                swamped = not best.meets and trial.score.busy and not _nearer(last, trial)
                idle += 0.2 if swamped and direction != -self._dearer(depth) else 1
            last = trial

    def _gaps(self, depth: int, best: int, found: dict[int, Trial]) -> list[int]:
        """The middles of the gaps that may hold something better."""
        axis, leader, places = self._axes[depth], found[best], []
        for low, high in pairwise(sorted(found)):
            outer = depth < len(self._axes) - 1 and not self._dearer(depth)
            if high - low < 2 or (outer and _is_narrow(axis, low, high)):
                continue
            first, second = sorted((found[low], found[high]), key=lambda trial: trial.rank)
            edge = first.meets and not second.meets
            if edge and (second.loss < leader.loss or second.loss == math.inf):
                promising = first is leader or second.loss < leader.loss
            elif self._brackets_targets(first, second):
                promising = not leader.meets or min(first.loss, second.loss) < leader.loss
            elif first is not leader or leader.shortfall == math.inf:
                promising = False
            elif not leader.meets:
                wide = axis.ratio(low, high) > 1.02 or second.shortfall == math.inf
                promising = wide and _nearer(leader, second, 0.02)
            elif self._dearer(depth):
                promising = False
            elif second.loss == leader.loss:
                promising = second.capacity < leader.capacity
            else:
                steep = second.loss - leader.loss > _CLOSE * abs(leader.loss)
                promising = steep or axis.whole or axis.ratio(low, high) > _WIDE
            if promising:
                places.append(self._middle(depth, low, high))
        return places

    def _brackets_targets(self, *ends: Trial) -> bool:
        """Whether each setting misses only targets that the other meets.

        All of the targets may then hold between them, as between the two sides of a range.
        """
        targets = self._trials.question.targets
        first, second = (
            {t for t in targets if t.shortfall(end.score.values.get(t.metric)) > 0} for end in ends
        )
        return bool(first and second and first.isdisjoint(second))

    def _middle(self, depth: int, low: int, high: int) -> int:
        axis = self._axes[depth]
        # Between zero and a value lie several decades of tiny ones, which all act like zero.
        if axis.numbers and not axis.whole and axis.numbers[low] == 0:
            return max(min(axis.place(axis.numbers[high] / 4), high - 1), low + 1)
        return (low + high) // 2

    def _survey(self, depth: int, best: int, found: dict[int, Trial]) -> list[int]:
        """Places that bisection would pass over, in case a target is not monotone."""
        axis, dearer = self._axes[depth], self._dearer(depth)
        if depth or not found[best].meets:
            return []
        places = [place for place in (best - 1, best + 1) if 0 <= place < len(axis)]
        if len(self._axes) > 1 and not dearer:
            wide = [place for place in places if not _is_narrow(axis, best, place)]
            places = [] if best in self.cut[depth] else wide
        # A small move of the best calls for no new survey of a real key.
        near = [axis.ratio(*sorted((best, other))) < 1.1 for other in self._surveyed]
        if len(self._axes) == 1 and (axis.whole or not any(near)):
            places += axis.around(best)
            if dearer:
                places += [*self._cheaper(best, dearer, found), axis.step(best, dearer) or best]
            elif len(axis) <= _ALL_CHEAPER:
                places += range(len(axis))
            self._surveyed.add(best)
        return [place for place in places if place not in found]

    def _cheaper(self, best: int, dearer: int, found: dict[int, Trial]) -> list[int]:
        axis = self._axes[0]
        cheaper = range(best) if dearer > 0 else range(best + 1, len(axis))
        if len(cheaper) <= _ALL_CHEAPER:
            return list(cheaper)
        if any(axis.ratio(*sorted((best, other))) < _WIDE for other in self._surveyed):
            return []
        # Without a range, the sample reaches as far as the walk did.
        end = (
            cheaper[0 if dearer > 0 else -1] if axis.given else (min if dearer > 0 else max)(found)
        )
        return spread(range(min(end, best), max(end, best) + 1), _SAMPLE)

    def _undecided(self, best: Trial) -> Trial | None:
        """A setting that might take the best one's place after a longer run."""
        rivals = []
        for trial in self._trials.latest.values():
            if trial.verdict == UNDECIDED and (trial.loss < best.loss or not best.meets):
                saving = best.loss - trial.loss > _WORTHWHILE * abs(best.loss)
                whole = all(axis.whole for axis in self._axes)
                # A winner whose confirmation is in doubt gets one longer run in any case.
                longest = _LONGEST if saving or whole or not best.meets else 1 + 3 * trial.confirmed
                if self._may_lengthen(trial, longest):
                    rivals.append(trial)
        # The cheapest that seems to meet the targets, or else the one that comes nearest.
        return min(rivals, key=lambda trial: (max(trial.shortfall, 0), trial.loss), default=None)

    def _may_lengthen(self, trial: Trial, longest: float) -> bool:
        score = trial.score
        affordable = self._length + _LONGER * score.length <= _MOST_LENGTH
        return not score.fixed and score.length < longest and affordable

    def _lengthen(self, trial: Trial) -> None:
        length = trial.score.length
        length = min(_LONGER * length, 1) if length < 1 else _LONGER * length
        self._length += length
        self._trials.run(trial.point, length, trial.confirmed)

    def _nearest(self, best: Trial) -> Trial:
        """The cheapest of the settings that come about as near to the targets as any."""
        found = self._trials.latest.values()
        if best.shortfall == math.inf:
            # One that could be built says more than one that was refused.
            return max(found, key=lambda trial: (not trial.score.refused, trial.capacity))
        near = [t for t in found if t.shortfall < math.inf and not _nearer(best, t, 0.01)]
        return min(near, key=lambda trial: (not trial.confirmed, trial.loss, trial.capacity))


def _is_narrow(axis: Axis, place: int, other: int) -> bool:
    low, high = sorted((place, other))
    small = axis.whole and high <= _FEW_VALUES
    return not small and axis.ratio(low, high) < _NARROW


def _nearer(trial: Trial, other: Trial, by: float = _LEVEL) -> bool:
    """Whether a setting comes clearly nearer to the targets than another."""
    if other.shortfall == math.inf:
        return trial.shortfall < math.inf
    margin = by * max(1.0, abs(other.shortfall)) + min(trial.noise, other.noise) / 2
    return trial.shortfall < other.shortfall - margin


def _improves(trial: Trial, last: Trial) -> bool:
    if not (trial.meets and last.meets):
        return trial.meets or (not last.meets and _nearer(trial, last))
    saving = last.loss - trial.loss
    return saving > _LEVEL * abs(last.loss) or (saving >= 0 and trial.capacity < last.capacity)
