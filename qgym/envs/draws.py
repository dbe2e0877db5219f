"""Parameters that are drawn afresh for each episode."""

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qgym.base.memo import refreshed
from qgym.base.settings import checked, plain, unknown
from qgym.engine.system import System

_MOST_TRIED = 64
_FORMS = "a range (low, high), a list of choices, or a mapping with low and high or with choices"


class Choices(NamedTuple):
    values: Sequence[Any]

    def draw(self, rng: np.random.Generator) -> Any:
        return self.values[int(rng.integers(len(self.values)))]

    def extremes(self) -> Sequence[Any]:
        return self.values


class Range(NamedTuple):
    """Uniform between its ends, which may be arrays. Whole numbers include both ends."""

    low: np.ndarray
    high: np.ndarray

    def draw(self, rng: np.random.Generator) -> Any:
        if self.low.dtype.kind == "i":
            return plain(rng.integers(self.low, self.high, endpoint=True))
        return plain(rng.uniform(self.low, self.high))

    def extremes(self) -> Sequence[Any]:
        return [self.low.tolist(), self.high.tolist()]


class Draws:
    """Variants of a system. The ends of the ranges and the choices are tried when it is made."""

    def __init__(self, system: System, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise ValueError(f"random_parameters must map each name to {_FORMS}; got {given!r}")
        self.system = system
        for name in given.keys() - system.values().keys():
            raise unknown("parameter in random_parameters", name, system.values())
        self.laws = {name: _read_law(name, law) for name, law in given.items()}
        for values in self._extremes():
            variant = self._variant(dict(zip(self.laws, values, strict=True)))
        for name, law in self.laws.items():
            # The system has converted the ends, and so tells whether it wants whole numbers.
            if isinstance(law, Range) and np.array(variant.values()[name]).dtype.kind == "i":
                self.laws[name] = Range(law.low.astype(np.int64), law.high.astype(np.int64))

    def _extremes(self) -> Iterator[Sequence[Any]]:
        each = [law.extremes() for law in self.laws.values()]
        if math.prod(map(len, each)) <= _MOST_TRIED:
            yield from itertools.product(*each)
            return
        rng = np.random.default_rng(0)
        yield from ([values[end] for values in each] for end in (0, -1))
        yield from ([Choices(values).draw(rng) for values in each] for _ in range(_MOST_TRIED))

    def draw(self, rng: np.random.Generator) -> tuple[System, dict[str, Any]]:
        """A system, and what was drawn for it."""
        variant = self._variant({name: law.draw(rng) for name, law in self.laws.items()})
        return variant, {name: plain(getattr(variant, name)) for name in self.laws}

    def _variant(self, values: dict[str, Any]) -> System:
        drawn = ", ".join(f"{name}={value!r}" for name, value in values.items())
        try:
            variant = refreshed(self.system.replace(**values))
        except ValueError as error:
            raise ValueError(f"random_parameters can draw {drawn}, but then: {error}") from None
        if _spaces(variant) != _spaces(self.system):
            raise ValueError(
                f"random_parameters can draw {drawn}, which changes the observations or the "
                "actions; make an environment for each such value"
            )
        return variant


def _spaces(system: System) -> tuple[Any, ...]:
    return [v[:3] for v in system.observed], list(system.actions)


def _read_law(name: str, given: Any) -> Choices | Range:
    label = f"random_parameters.{name}"
    if isinstance(given, tuple) and len(given) == 2:
        if all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in given):
            return _read_range(label, *given)
    elif isinstance(given, Mapping) and set(given) == {"low", "high"}:
        return _read_range(label, given["low"], given["high"])
    elif isinstance(given, Mapping) and set(given) == {"choices"}:
        given = given["choices"]
    if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray):
        raise ValueError(f"{label} must be {_FORMS}; got {given!r}")
    return Choices(checked(given, tuple[Any, ...], label))


def _read_range(label: str, *ends: Any) -> Range:
    try:
        low, high = np.broadcast_arrays(*(np.array(end, float) for end in ends))
    except (TypeError, ValueError):
        raise ValueError(f"{label} must have numbers, or lists of one shape, as its ends") from None
    if not (np.isfinite([low, high]).all() and (low <= high).all()):
        raise ValueError(f"{label} must have finite ends with low <= high, got {ends}")
    return Range(low.copy(), high.copy())
