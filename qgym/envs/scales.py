"""The scales of observations and rewards: a user's, or typical sizes under the fallback baseline.

Typical sizes come from a run with a fixed seed, and are rounded to two digits.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qgym.base.settings import Positive, checked, unknown
from qgym.engine.scaling import Scaling
from qgym.engine.states import has_whole_observations
from qgym.engine.system import System
from qgym.envs.steady import typical_sample

# An entry is mapped linearly if its bounds are at most this far apart, or this many typical sizes.
_NARROW, _NARROW_IN_TYPICAL_SIZES = 16, 4


def _is_switch(given: Any) -> bool:
    return given is None or isinstance(given, bool | np.bool_)


def _rounded(size: float) -> float:
    return float(f"{size:.2g}")


def observation_scaling(system: System, given: Any) -> Scaling | None:
    """What `scale_observations` asks for."""
    if _is_switch(given) and not given:
        return None
    names, (low, high) = [v.name for v in system.observed], system.bounds
    widths = (high - low).tolist()
    scales: list[float | None] = [(width or 1.0) if width <= _NARROW else None for width in widths]
    if isinstance(given, Mapping):
        for name, scale in given.items():
            if name not in names:
                raise unknown("entry in scale_observations", name, names)
            scales[names.index(name)] = checked(scale, Positive, f"scale_observations.{name}")
    elif np.iterable(given) and not isinstance(given, str):
        scales = list(checked(given, tuple[Positive, ...], "scale_observations"))
        if len(scales) != len(names):
            raise ValueError(
                f"scale_observations needs {len(names)} scales, one for each entry of the "
                f"observation; got {len(scales)}"
            )
    elif not _is_switch(given):
        shared = checked(given, Positive, "scale_observations")
        scales = [scale or shared for scale in scales]
    return Scaling.between(low, high, [s or _typical(system, i) for i, s in enumerate(scales)])


def _typical(system: System, entry: int) -> float:
    """The upper quartile of an entry's distance from its origin, where that is not zero."""
    low, high = (bound[entry] for bound in system.bounds)
    sizes = abs(typical_sample(system).states[:, entry] - max(low, 0.0))
    size = _rounded(np.quantile(sizes[sizes > 0], 0.75)) if sizes.any() else 1.0
    if has_whole_observations(system) or (sizes == sizes.round()).all():
        size = max(size, 2.0)
    return high - low if high - low <= _NARROW_IN_TYPICAL_SIZES * size else size


def reward_scale(system: System, reference_cost: float, given: Any) -> float:
    """What `scale_rewards` divides by. By default it is the mean absolute reward."""
    if not _is_switch(given):
        return checked(given, Positive, "scale_rewards")
    if not given:
        return 1.0
    sample, weights = typical_sample(system), np.array([reference_cost, -1.0])
    rewards = abs(sample.steps @ weights)
    # The mean over all the steps counts costs that are too rare to be among the sampled ones.
    sizes = np.array(
        [rewards[np.isfinite(rewards)].sum() / len(rewards), sample.mean_step @ weights]
    )
    return _rounded(abs(sizes[np.isfinite(sizes)]).max()) or 1.0
