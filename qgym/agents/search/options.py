"""A baseline as a policy class: its continuous options are the weights.

A positive option is searched on a logarithmic scale, a probability by its log-odds, and any other
in steps that are in proportion to its starting value.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numpy as np

from qgym.base.settings import Need
from qgym.engine.baselines import baselines_of
from qgym.engine.policy import Rule
from qgym.engine.policy_class import PolicyClass
from qgym.engine.system import System

_STRIDE = 0.3
Move = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _float_needs(annotation: Any) -> list[Need] | None:
    """The conditions on the floats in an annotation, or None if it has no floats."""
    if annotation is float:
        return []
    arguments = get_args(annotation)
    if get_origin(annotation) is Annotated:
        inner = _float_needs(arguments[0])
        own = [need for need in arguments[1:] if isinstance(need, Need) and arguments[0] is float]
        return None if inner is None else inner + own
    return next((n for a in arguments if (n := _float_needs(a)) is not None), None)


def _move_for(needs: list[Need]) -> Move:
    def accepts(x: float) -> bool:
        return all(need.holds(x) for need in needs)

    if accepts(-1e-3):
        return lambda start, step: start + step * np.maximum(np.abs(start), 1.0)
    if accepts(1.5):
        return lambda start, step: np.where(start > 0, start * np.exp(step), step.clip(0))
    return lambda start, step: 1 / (1 + (1 / start.clip(0.02, 0.98) - 1) * np.exp(-2 * step))


def options_class(system: System, arrays: Mapping[str, np.ndarray], start: Rule) -> PolicyClass:
    if start.name not in baselines_of(system):
        raise ValueError(f"{type(system).__name__} has no baseline to tune")
    baseline = baselines_of(system)[start.name]
    hints = get_type_hints(baseline.method, include_extras=True)
    needs = {name: _float_needs(hints.get(name)) for name in start.options}
    moves = {name: _move_for(each) for name, each in needs.items() if each is not None}
    values = {name: np.array(x, float) for name in moves if (x := start.options[name]) is not None}
    if not moves:
        raise ValueError(f"'{start.name}' has no continuous option; tune a grid with option=best")
    if not values:
        name = next(iter(moves))
        raise ValueError(
            f"give '{name}' a starting value: tune={{name: {start.name}, {name}: ...}}"
        )
    ends = np.cumsum([value.size for value in values.values()])

    def rule(weights: np.ndarray) -> Rule:
        steps = zip(values.items(), np.split(_STRIDE * weights, ends[:-1]), strict=True)
        moved = {k: moves[k](x, step.reshape(x.shape)).tolist() for (k, x), step in steps}
        policy = baseline.build(
            system, {**start.options, **moved} if weights.any() else start.options
        )
        assert isinstance(policy, Rule)
        return policy

    return PolicyClass(np.zeros(ends[-1]), rule, start.name)
