"""Policies drawn side by side, over the states that they lead to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from qgym.agents.sampling import PairedCopies
from qgym.api.arguments import EnvLike, PolicyLike
from qgym.api.policies import as_policy, as_seen_in, as_system
from qgym.api.results import Result
from qgym.api.scoring import Scoring
from qgym.base.limits import TooLargeError
from qgym.base.settings import unknown
from qgym.engine.optimum import require_quick_optimum
from qgym.engine.policy import Policy, action_masks_at
from qgym.engine.system import System
from qgym.engine.table import RandomisedTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COPIES, _DECISIONS, _EXPLORATION = 128, 100_000, 0.04
_MOST_CELLS, _PANELS_PER_ROW, _MOST_NAMED = 32, 4, 20
_SURE = 0.999


def policy_map(
    env: EnvLike,
    policies: Iterable[PolicyLike | Result] | Mapping[str, PolicyLike | Result],
    *,
    axes: Sequence[str] | None = None,
    where: Mapping[str, float] | None = None,
    optimum: bool = True,
) -> Figure:
    """A panel for the optimum, if there is one, and for each policy.

    A cell shows the commonest action over the visited states that fall in it, and stays blank if
    there are none. A dot marks where a constrained optimum randomises.

    Args:
        env: A system, in any form that `evaluate` takes.
        policies: Policies in any form that `evaluate` takes, or `Result`s. A mapping labels them.
        axes: The names of two observed variables; by default those with the most values.
        where: Keep only the states in which these other variables have these values.
        optimum: Whether to add the optimum's panel.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> figure = qgym.policy_map({"name": "routing", "load": 0.3}, ["jsq"])
        >>> figure.savefig("policies.png")
    """
    system = as_system(env)
    panels = _panels(env, system, policies, optimum)
    names = [v.name for v in system.observed]
    for name in [*(axes or ()), *(where or {})]:
        if name not in names:
            raise unknown("state variable", name, names)
    if axes is not None and len(axes) != 2:
        raise ValueError(f"axes names two variables, got {axes!r}")
    obs = _visited(system, list(panels.values()))
    for name, value in (where or {}).items():
        obs = obs[obs[:, names.index(name)] == value]
    if not len(obs):
        raise ValueError("no visited state" + (f" has {where}" if where else " holds a choice"))
    variety = [min(len(np.unique(column)), _MOST_CELLS) for column in obs.T]
    chosen = sorted(np.argsort(np.negative(variety), kind="stable")[:2])
    return _draw(system, panels, obs, [names.index(name) for name in axes] if axes else chosen)


def _panels(env: Any, system: System, policies: Any, optimum: bool) -> dict[str, Policy]:
    if isinstance(policies, str | Policy | Result):
        policies = [policies]
    given = policies.items() if isinstance(policies, Mapping) else [(None, p) for p in policies]
    panels: dict[str, Policy] = {}
    for label, thing in given:
        if isinstance(thing, Result):
            label, thing = label or thing.policy, thing.controller
        policy = as_policy(system, as_seen_in(env, thing), Scoring())
        label = str(label or policy.name)
        panels[f"{label} ({len(panels) + 1})" if label in panels else label] = policy
    if optimum and "optimal" not in panels:
        with suppress(TooLargeError):
            require_quick_optimum(system)
            panels = {"optimal": as_policy(system, "optimal", Scoring()), **panels}
    # These act on other observations than the system's.
    panels = {label: p for label, p in panels.items() if not (p.bound or p.simulated_only)}
    if not panels:
        raise ValueError("there is no policy to draw")
    return panels


def _visited(system: System, policies: list[Policy]) -> np.ndarray:
    """States with a real choice, near the paths of the first stable policies."""
    guides = [policy for policy in policies if policy.stable is not False][:2] or policies[:1]
    found = []
    for guide in guides:
        copies = PairedCopies(system, _COPIES, 0)
        pairs = copies.sample(_Checked(guide), _DECISIONS // len(guides), _EXPLORATION)
        found.append(pairs.obs[pairs.actions[0] != pairs.actions[1]])
    return np.unique(np.concatenate(found), axis=0)


class _Checked(Policy):
    """A user's policy, asked only where a decision is due."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.system)
        self._policy = policy

    def decide(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        actions, due = np.zeros(len(obs), np.int64), masks.any(axis=1)
        actions[due] = self._policy.checked_decisions(obs[due], masks[due])
        return actions


def _edges(values: np.ndarray) -> np.ndarray:
    low, high = values.min(), values.max()
    if (values == values.round()).all() and high - low < 4 * _MOST_CELLS:
        return np.arange(low - 0.5, high + 1)
    high = np.quantile(values, 0.99)
    return np.linspace(low, high if high > low else low + 1, _MOST_CELLS + 1)


def _chances(policy: Policy, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Each action's probability under a randomised table; for other policies, one draw."""
    known = policy.probabilities(obs, masks) if isinstance(policy, RandomisedTable) else None
    if known is not None:
        return known
    return policy.checked_decisions(obs, masks)[:, None] == np.arange(masks.shape[1])


def _draw(system: System, panels: dict[str, Policy], obs: np.ndarray, axes: list[int]) -> Figure:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    count, masks = len(system.actions), action_masks_at(system, obs)
    points = np.column_stack([obs[:, axes], np.zeros(len(obs))])[:, :2]
    edges = [_edges(values) for values in points.T]
    cells = [np.searchsorted(e, v, "right") - 1 for e, v in zip(edges, points.T, strict=True)]
    shape = len(edges[0]) - 1, len(edges[1]) - 1
    inside = (cells[0] < shape[0]) & (cells[1] < shape[1])
    places = cells[0][inside], cells[1][inside]
    palette = colormaps["tab10" if count <= 10 else "tab20"]
    colours = [palette(action % palette.N) for action in range(count)]
    columns, rows = min(len(panels), _PANELS_PER_ROW), -(-len(panels) // _PANELS_PER_ROW)
    figure = Figure(figsize=(3.2 * columns + 1.6, 3.1 * rows), layout="constrained")
    used: set[int] = set()
    dots: list[Any] = []
    for place, (label, policy) in enumerate(panels.items(), 1):
        chances = _chances(policy, obs, masks)[inside]
        votes = np.zeros((*shape, count))
        np.add.at(votes, places, chances)
        commonest = np.ma.masked_where(~votes.any(axis=2), votes.argmax(axis=2))
        used.update(commonest.compressed().tolist())
        panel = figure.add_subplot(rows, columns, place, title=label)
        panel.pcolormesh(
            *edges, commonest.T, cmap=ListedColormap(colours), vmin=-0.5, vmax=count - 0.5
        )
        if (mixed := chances.max(axis=1) < _SURE).any():
            dots = panel.plot(*points[inside][mixed].T, "k.", label="randomises")
        labels = [system.observed[axis].name for axis in axes]
        panel.set(**dict(zip(("xlabel", "ylabel"), labels, strict=False)))
        panel.locator_params(integer=True, min_n_ticks=1)
    legend = [Patch(color=colours[a], label=system.actions[a]) for a in sorted(used)]
    figure.legend(handles=legend[:_MOST_NAMED] + dots, loc="outside right center", frameon=False)
    return figure
