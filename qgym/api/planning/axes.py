"""The values that a varied key may take."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from qgym.base.limits import MAX_ITEMS, MAX_SERVERS
from qgym.base.settings import Positive, checked, plain

# A real key is tried from a millionth of its usual value to a million times that.
_DECADES = 6
_MOST_SEEDS = 6
_NEAR = (0.8, 0.9, 1.1, 1.25)


@dataclass(frozen=True)
class Axis:
    """A varied key and its candidates.

    Attributes:
        key: As the user wrote it.
        group: "env" or "policy".
        path: The parameter or option, and the places within it.
        values: The candidates, in rising order if they have one.
        numbers: The size of each candidate; None for words and the like.
        seeds: The places at which a search begins. The first is the key's usual value.
        given: Whether the user chose the candidates.
        whole: Whether they are so far apart that each one matters.
    """

    key: str
    group: str
    path: tuple[str, ...]
    values: Sequence[Any]
    numbers: Sequence[float] | None
    seeds: tuple[int, ...] = (0,)
    given: bool = False
    whole: bool = True

    def __len__(self) -> int:
        return len(self.values)

    @property
    def name(self) -> str:
        """The path without positions in lists."""
        return ".".join(part for part in self.path if not part.isdecimal())

    def place(self, number: float) -> int:
        assert self.numbers is not None
        return min(bisect_left(self.numbers, number), len(self) - 1)

    def step(self, place: int, direction: int) -> int | None:
        """The place of twice the value, or of half; None at the end."""
        if not 0 <= place + direction < len(self):
            return None
        if self.numbers is None:
            return place + direction
        number = self.numbers[place]
        far = self.place(number + direction * abs(number) * (1 if direction > 0 else 0.5))
        return max(far, place + 1) if direction > 0 else min(far, place - 1)

    def around(self, place: int) -> list[int]:
        """The neighbours of a place, and a few more that show how the figures move."""
        found = {place + d for d in ((-3, -2, -1, 1, 2) if self.whole else (-1, 1))}
        if self.numbers is not None:
            found |= {self.place(self.numbers[place] * factor) for factor in _NEAR}
        return sorted(other for other in found if 0 <= other < len(self) and other != place)

    def ratio(self, low: int, high: int) -> float:
        """How many times the larger of two candidates is the smaller."""
        if self.numbers is None:
            return 1.0
        return self.numbers[high] / self.numbers[low] if self.numbers[low] > 0 else math.inf


def spread(places: Sequence[int], most: int) -> list[int]:
    """Up to `most` of the places, evenly apart and with both ends."""
    if len(places) <= most:
        return list(places)
    return [places[round(i * (len(places) - 1) / (most - 1))] for i in range(most)]


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def make_axis(
    key: str,
    place: tuple[str, tuple[str, ...]],
    wanted: Any,
    annotation: Any,
    usual: Any,
    grid: Sequence[Any] = (),
    coarse: bool = False,
) -> Axis:
    """The axis of a key from what the user `wanted`: None, a list, or a range.

    `usual` is the key's value if it were not varied, and `grid` a baseline's own candidates.
    """
    if isinstance(wanted, Iterable) and not isinstance(wanted, str | Mapping):
        return _listed(key, place, plain(checked(wanted, tuple[Any, ...], f"vary: {key}")), usual)
    if wanted is not None and not (isinstance(wanted, Mapping) and _is_range(wanted)):
        raise ValueError(
            f"vary: {key} takes a list such as [2,4,8] or a range such as {{min:2,max:8}}; "
            f"got {wanted!r}"
        )
    kind = _kind(annotation)
    if kind is None and annotation is None and isinstance(usual, bool | int):
        kind = type(usual)
    elif kind is None and (is_number(usual) or (usual is None and wanted)):
        kind = float
    if wanted is None and (kind is bool or isinstance(kind, tuple)):
        return _listed(key, place, [False, True] if kind is bool else list(kind), usual)
    shape = usual if isinstance(usual, list) and len(usual) > 1 else None
    first = usual[0] if isinstance(usual, list) and usual else usual
    scalable = shape is None or (kind is float and all(map(is_number, shape)) and first > 0)
    if kind not in (int, float) or not scalable or isinstance(first, list | dict):
        item = f", or one item as {key}.0" * isinstance(usual, list)
        raise ValueError(f"{key} is not a number; list its values, as vary={{{key}:[a,b]}}{item}")
    grid = sorted(x for x in grid if is_number(x))
    start = first if is_number(first) else grid[len(grid) // 2] if grid else 1
    numbers = _ladder(key, kind, wanted or {}, start, grid, coarse)
    numbers = _allowed(key, numbers, start, annotation)
    if kind is float and "step" not in (wanted or {}) and _is_share(annotation):
        numbers = _in_percent(numbers, grid)
    values: Sequence[Any] = numbers
    if shape is not None:
        # The range is that of the first item, and the others keep their proportion to it.
        values = [[float(f"{x * number / first:.6g}") for x in shape] for number in numbers]
    starts = [start, *(grid[i] for i in spread(range(len(grid)), _MOST_SEEDS))]
    seeds = tuple(dict.fromkeys(min(bisect_left(numbers, x), len(numbers) - 1) for x in starts))
    whole = kind is int or "step" in (wanted or {})
    return Axis(key, *place, values, numbers, seeds, bool(wanted), whole)


def _is_range(wanted: Mapping[Any, Any]) -> bool:
    return bool(wanted) and wanted.keys() <= {"min", "max", "step"}


def _listed(key: str, place: tuple[str, tuple[str, ...]], values: list[Any], usual: Any) -> Axis:
    values = list({repr(value): value for value in values}.values())
    parts = [value if isinstance(value, list) else [value] for value in values]
    if not all(part and all(map(is_number, part)) for part in parts):
        return Axis(key, *place, values, None, given=True)
    values.sort(key=_total)
    start = values.index(usual) if usual in values else len(values) // 2
    return Axis(key, *place, values, list(map(_total, values)), (start,), given=True)


def _total(value: Any) -> float:
    return sum(value) if isinstance(value, list) else value


def _kind(annotation: Any) -> Any:
    """int, float, bool, a tuple of choices, or None for anything else."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return arguments
    if origin in (Annotated, tuple):
        return _kind(arguments[0])
    if origin in (Union, UnionType):
        kinds = [_kind(each) for each in arguments if each is not NoneType]
        return next((kind for kind in (float, int, *kinds) if kind in kinds), None)
    return annotation if annotation in (int, float, bool) else None


@cache
def _mantissas(coarse: bool) -> list[int]:
    """Round numbers of three digits, at most 1% apart, or 5% if `coarse`."""
    steps = (5, 10, 25) if coarse else (1, 2, 5)
    return [*range(100, 200, steps[0]), *range(200, 500, steps[1]), *range(500, 1000, steps[2])]


def _ladder(
    key: str,
    kind: type,
    wanted: Mapping[str, Any],
    start: float,
    grid: Sequence[float],
    coarse: bool,
) -> Sequence[Any]:
    ends = {side: checked(x, kind, f"vary: {key}.{side}") for side, x in wanted.items()}
    low, high, step = ends.get("min", min([0, start, *grid])), ends.get("max"), ends.get("step")
    if high is not None and low > high:
        raise ValueError(f"vary: {key} has its min above its max")
    if step is not None:
        checked(step, Positive, f"vary: {key}.step")
    if kind is int:
        top = max(MAX_SERVERS, 1000 * max(int(start), low)) if high is None else high
        return range(int(low), top + 1, step or 1)
    if step is not None:
        if high is None or (high - low) / step > MAX_ITEMS:
            raise ValueError(f"vary: {key}.step needs a max, at most {MAX_ITEMS:,} steps away")
        return [float(f"{low + i * step:.12g}") for i in range(int((high - low) / step + 1e-9) + 1)]
    sizes = [math.floor(math.log10(abs(x))) for x in (start or 1, low, high) if x]
    powers = range(min(sizes) - _DECADES - 2, max(sizes) + _DECADES - 2)
    found = {float(f"{m}e{power}") for power in powers for m in _mantissas(coarse)}
    found |= {-x for x in found if "min" in ends and -x >= low}
    found |= {float(x) for x in (0, start, low, high, *grid) if x is not None}
    return sorted(x for x in found if low <= x and (high is None or x <= high))


def _is_share(annotation: Any) -> bool:
    """A union counts by its first member, as HPA's target does, which may pass 100%."""
    if get_origin(annotation) in (Union, UnionType):
        annotation = get_args(annotation)[0]
    return not _refusal("", 0.99, annotation) and bool(_refusal("", 1.01, annotation))


def _in_percent(numbers: Sequence[float], grid: Sequence[float]) -> list[float]:
    """A share goes in whole percent, as controllers read it, except very near 0 and 1."""
    low, high = numbers[0], numbers[-1]
    found = {*(k / 100 for k in range(1, math.ceil(100 * high))), 0.995, 0.999, *grid, low, high}
    return sorted(x for x in found | {x for x in numbers if x < 0.01} if low <= x <= high)


def _refusal(key: str, number: float, annotation: Any) -> ValueError | None:
    try:
        checked(number, annotation, key)
    except ValueError as error:
        return error
    return None


def _allowed(key: str, numbers: Sequence[Any], start: float, annotation: Any) -> Sequence[Any]:
    """The stretch of the numbers that the annotation accepts."""
    refusal = partial(_refusal, key, annotation=annotation)
    size = len(numbers)
    places = [min(bisect_left(numbers, start), size - 1), *spread(range(size), 200)]
    inside = next((place for place in places if not refusal(numbers[place])), None)
    if inside is None:
        raise refusal(numbers[places[0]]) or ValueError(key)
    low = bisect_left(numbers, True, 0, inside, key=lambda x: not refusal(x))
    return numbers[low : bisect_left(numbers, True, inside, key=lambda x: bool(refusal(x)))]
