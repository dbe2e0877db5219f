"""Observations mapped into [-1, 1], as an environment with `scale_observations` shows them."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from typing import Any, Self

import numpy as np
from gymnasium import spaces

# A space carries its scaling as plain data under this name. It then reaches a saved model, which
# still loads where qgym is not installed.
_MARK = "qgym_scaling"
_FORMAT = 1


@dataclass(frozen=True)
class Scaling:
    """A strictly increasing map for each entry x, given its bounds and its scale s.

    With z = x - low, it is 2 z / s - 1 if the bounds are at most s apart. Otherwise it is
    (z - s) / (z + s), or x / (|x| + s) if x can be negative.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    scales: tuple[float, ...]

    @classmethod
    def between(cls, low: Any, high: Any, scales: Sequence[float]) -> Self:
        return cls(*(tuple(map(float, values)) for values in (low, high, scales)))

    @classmethod
    def of(cls, space: Any) -> Self | None:
        """The scaling that a space was made for, if any."""
        if (mark := getattr(space, _MARK, None)) is None:
            return None
        if mark["format"] > _FORMAT:
            raise ValueError("the observations were scaled by a newer qgym; upgrade to use them")
        return cls.between(mark["low"], mark["high"], mark["scales"])

    def space(self) -> spaces.Box:
        return _ScaledBox(self)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, ...]:
        """All three maps are gain * z / (curved * |z| + scale) + 1 - gain, with z = x - origin."""
        low, high, scales = map(np.array, (self.low, self.high, self.scales))
        curved = high - low > scales
        signed = curved & (low < 0)
        return np.where(signed, 0.0, low), np.where(signed, 1.0, 2.0), curved * 1.0, scales

    def __call__(self, obs: np.ndarray) -> np.ndarray:
        origin, gain, curved, scales = self._terms
        z = obs - origin
        return (gain * z / (curved * abs(z) + scales) + (1 - gain)).astype(np.float32)

    def undone(self, scaled: Any, whole: bool = False) -> np.ndarray:
        """The observations that give these, up to single precision. `whole` rounds them all."""
        origin, gain, curved, scales = self._terms
        given = np.asarray(scaled, float)
        if given.shape[-1:] != scales.shape:
            raise ValueError(f"an observation has {len(scales)} entries; got shape {given.shape}")
        if not (abs(given) <= 1).all():
            raise ValueError("the observations of this environment are scaled to lie in [-1, 1]")
        share = (given - 1 + gain) / gain
        obs = origin + scales * share / np.maximum(1 - curved * abs(share), 1e-9)
        # A count must come back as a whole number, also among entries that are not counts.
        exact = whole | (self(obs.round()) == given.astype(np.float32))
        return np.clip(np.where(exact, obs.round(), obs), self.low, self.high)


class _ScaledBox(spaces.Box):
    """Box(-1, 1), but unequal to one of other scales.

    A model keeps its first space for ever. So it must not go on learning under other scales, which
    Stable-Baselines3 refuses where the spaces differ.
    """

    def __init__(self, scaling: Scaling) -> None:
        super().__init__(-1.0, 1.0, (len(scaling.scales),), np.float32)
        setattr(self, _MARK, {"format": _FORMAT, **asdict(scaling)})

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and Scaling.of(other) in (None, Scaling.of(self))

    def __repr__(self) -> str:
        return f"{super().__repr__()} for scale_observations={list(vars(self)[_MARK]['scales'])}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Files get a plain Box, which needs no qgym."""
        return spaces.Box, (self.low, self.high), vars(self)

    def _whole(self) -> tuple[Any, ...]:
        return _ScaledBox, (Scaling.of(self),), vars(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        made = object.__new__(type(self))
        vars(made).update(copy.deepcopy(vars(self), memo))
        return made


# A worker process hands its space over as it is.
ForkingPickler.register(_ScaledBox, _ScaledBox._whole)


def looks_scaled(space: Any) -> bool:
    """Whether a space is that of scaled observations, or of a stack of them."""
    single = isinstance(space, spaces.Box) and space.dtype == np.float32
    return bool(single and (space.low == -1).all() and (space.high == 1).all())
