"""What the single and the vector environment share: spaces, the reward, and reset options."""

from pkgutil import resolve_name
from typing import Any

import numpy as np
from gymnasium import registry, spaces

from qgym.base.limits import TooLargeError
from qgym.base.memo import refreshed, remembered
from qgym.base.settings import Count, checked, unknown
from qgym.engine.system import COST, SPAN, System

METADATA = {"render_modes": ["ansi", "rgb_array"], "render_fps": 8}


class UnknownKeywordError(ValueError, TypeError):
    """Libraries such as TorchRL offer a keyword, and withdraw it on Python's own TypeError."""


def build_system(system: str | type[System] | System, parameters: dict[str, Any]) -> System:
    """A system from its class, its "module:Class" name, or an instance to vary."""
    try:
        return _built(system, parameters)
    except ValueError as error:
        for name in parameters:
            if str(error).startswith(f"unknown parameter {name!r}"):
                words = f"{error}; the environment got an unexpected keyword argument {name!r}"
                raise UnknownKeywordError(words) from None
        raise


def _built(system: str | type[System] | System, parameters: dict[str, Any]) -> System:
    if isinstance(system, System):
        return refreshed(system.replace(**parameters) if parameters else system)
    cls = resolve_name(system) if isinstance(system, str) else system
    if "name" in parameters and "name" not in getattr(cls, "__dataclass_fields__", {}):
        # A whole config was given, as in gymnasium.make(id, **config).
        parameters = dict(parameters)
        _check_name(str(parameters.pop("name")), system)
    return refreshed(cls.create(**parameters))


def _check_name(name: str, system: str | type[System]) -> None:
    specs = [spec for spec in registry.values() if spec.namespace == "qgym"]
    own = [spec for spec in specs if spec.kwargs.get("system") == system]
    if not any(name == spec.id or name.title().replace("_", "") == spec.name for spec in own):
        ids = " or ".join(spec.id for spec in own) or "another system"
        raise ValueError(f"the config is for '{name}', but the environment is {ids}")


def make_spaces(system: System) -> tuple[spaces.Box, spaces.Discrete]:
    return spaces.Box(*system.bounds, dtype=np.float64), spaces.Discrete(len(system.actions))


def checked_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in METADATA["render_modes"]:  # type: ignore[operator]
        raise unknown("render mode", mode, ["ansi", "rgb_array"])
    return mode


def step_limit(max_episode_steps: int | None) -> int:
    endless = max_episode_steps in (None, -1)
    return 2**62 if endless else checked(max_episode_steps, Count, "max_episode_steps")


def starting_state(options: dict[str, Any] | None, also: tuple[str, ...] = ()) -> Any:
    for key in (options or {}).keys() - {"state", *also}:
        raise unknown("reset option", key, ["state", *also])
    return (options or {}).get("state")


def reference_cost(system: System, given: float | None) -> float:
    """The g in reward = g * span - cost.

    Where a policy can change how many decisions there are per unit time, it could lower the cost
    per step just by deciding more often. With g the optimal cost, the mean reward per step is zero
    for an optimal policy and negative for any other, so the two problems share their optimum.
    Without a solvable optimum g is the fallback baseline's cost: the reward is then positive
    exactly for the policies that beat it.
    """
    if given is not None:
        return checked(given, float, "reference_cost")
    return 0.0 if system.fixed_decision_rate else _best_known_cost(system)


@remembered(maxsize=64)
def _best_known_cost(system: System) -> float:
    from qgym.engine.baselines import fallback_rule
    from qgym.engine.run import Run
    from qgym.engine.simulate import simulate
    from qgym.engine.table import first_allowed
    from qgym.solvers.exact import find_optimum

    try:
        optimum = find_optimum(system)
        if optimum.cost is not None:
            return optimum.cost
        policy = optimum.policy
    except TooLargeError:
        policy = fallback_rule(system) or first_allowed(system)
    # A job can take a great many events, and making an environment must not take hours.
    events = max(sum(getattr(system, "rate_bounds", ())) / system.job_rate, 100)
    if events > 5000:
        raise ValueError(f"a job takes about {events:,.0f} events here; give a reference_cost")
    jobs = min(int(1e8 / events), getattr(type(system), "reference_jobs", 10**6))
    totals = simulate(policy, Run(jobs=jobs)).totals.sum(axis=(0, 1))
    if not np.isfinite(totals[COST]):
        raise ValueError("no policy with a finite cost is known here; give a reference_cost")
    return float(totals[COST] / totals[SPAN])
