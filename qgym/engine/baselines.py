"""Baselines: the methods of a system that build its named heuristics."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, get_type_hints

from qgym.base.settings import checked, unknown
from qgym.engine.information import LEVELS
from qgym.engine.policy import Policy, Rule
from qgym.engine.system import System

Method = TypeVar("Method", bound=Callable[..., Policy])
# Candidate values in rising order, or a function of the system that gives them.
Grid = Sequence[Any] | Callable[[Any], Sequence[Any]]


@dataclass(frozen=True)
class Baseline:
    name: str
    method: Callable[..., Policy]
    shown: bool | Callable[[Any], bool]
    grids: Mapping[str, Grid]
    needs: str | None = None

    @property
    def about(self) -> str:
        return (inspect.getdoc(self.method) or "").partition("\n")[0]

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = list(inspect.signature(self.method).parameters.values())[1:]
        return {parameter.name: parameter.default for parameter in parameters}

    def is_shown(self, system: System) -> bool:
        return self.shown(system) if callable(self.shown) else self.shown

    def candidates(self, system: System, option: str) -> list[Any]:
        if option not in self.grids:
            raise unknown(f"tunable option of '{self.name}'", option, self.grids)
        grid = self.grids[option]
        return list(grid(system) if callable(grid) else grid)

    def build(self, system: System, options: Mapping[str, Any]) -> Policy:
        hints = get_type_hints(self.method, include_extras=True)
        for option in options:
            if option not in self.defaults:
                raise unknown(f"option of '{self.name}'", option, self.defaults)
        values = {key: checked(value, hints.get(key), key) for key, value in options.items()}
        policy = self.method(system, **values)
        policy.name, policy.options = self.name, {**self.defaults, **values}
        # The method knows better where an option changes what is needed.
        policy.made_for, policy.needs = system, policy.needs or self.needs
        return policy


def baseline(
    *, shown: bool | Callable[[Any], bool] = True, needs: str | Grid | None = None, **grids: Grid
) -> Callable[[Method], Method]:
    """Mark a method of a system as the baseline of that name.

    The method returns a policy. Its keyword arguments are the baseline's options, and their
    annotations say which values are allowed.

    Args:
        shown: Whether `compare` includes it unasked, or a function of the system that says so.
        needs: What the policy must know: "nothing", "queue lengths" or "job sizes". Its row in a
            table says so. Anything but text is the grid of an option of this name.
        **grids: The candidates for each option that "best" may tune: a list, or a function of the
            system that returns one.

    Returns:
        The decorator.

    Raises:
        ValueError: If `needs` is other text.

    Examples:
        >>> Routing = type(qgym.make_system("routing"))
        >>> class Mine(Routing):
        ...     @qgym.baseline(limit=[1, 2, 3])
        ...     def overflow(self, limit: int = 2):
        ...         return qgym.rule(self, lambda obs, p, q: int(obs[0] >= q.limit), limit=limit)
        >>> qgym.make_policy("overflow", Mine(load=0.3), limit=3).options
        {'limit': 3}
    """
    level = needs if isinstance(needs, str) else None
    if level is not None and level not in LEVELS:
        raise unknown("needs", level, LEVELS)
    if level is None and needs is not None:
        grids["needs"] = needs

    def mark(method: Method) -> Method:
        method.baseline = (shown, grids, level)  # type: ignore[attr-defined]
        return method

    return mark


def baselines_of(system: System | type[System]) -> dict[str, Baseline]:
    """The system's baselines, in the order of their definition."""
    cls = system if isinstance(system, type) else type(system)
    members = {name: member for base in cls.__mro__[::-1] for name, member in vars(base).items()}
    return {
        name: Baseline(name, member, *member.baseline)
        for name, member in members.items()
        if inspect.isfunction(member) and hasattr(member, "baseline")
    }


def find_baseline(system: System, name: str) -> Baseline:
    baselines = baselines_of(system)
    if name not in baselines:
        raise unknown("policy", name, [*baselines, "optimal"])
    return baselines[name]


def fallback_rule(system: System) -> Rule | None:
    """The rule that acts where a table has no entry, if the system names one."""
    if system.fallback is None:
        return None
    rule = find_baseline(system, system.fallback).build(system, {})
    assert isinstance(rule, Rule), "a fallback must be compiled"
    return rule
