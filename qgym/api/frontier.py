"""The trade-off between two metrics, traced by sweeping the weight that the cost gives one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from qgym.api.arguments import EnvLike, Policies, ScoringMethod
from qgym.api.compare import compare
from qgym.api.failures import name_and_options
from qgym.api.policies import unwrapped_all
from qgym.api.results import Result, finite_or_none
from qgym.api.tuning import BEST
from qgym.base.settings import checked, hints_at_keywords, unknown
from qgym.engine.baselines import baselines_of
from qgym.engine.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The default sweep, in multiples of the system's own weight.
_MULTIPLES = [2.0**k for k in range(-4, 5)]
_MARKERS = "s^vDPX<>ph"


@dataclass(frozen=True)
class Point:
    """One policy at one weight. `result` has its cost, gap, options and intervals."""

    weight: float
    delay: float
    energy: float
    result: Result


@dataclass(frozen=True)
class Frontier:
    """`curves` gives each policy's points by rising weight; only converged, stable ones are kept.

    `weight`, `delay` and `energy` are the names of the parameter and of the two metrics.
    `failed` has the points that could not be computed, each with its `result.error`.
    """

    weight: str
    delay: str
    energy: str
    curves: dict[str, list[Point]]
    failed: list[Point] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """The frontier as strict JSON data."""

        def listed(points: list[Point]) -> list[dict[str, Any]]:
            return [finite_or_none({**vars(p), "result": p.result.as_dict()}) for p in points]

        curves = {name: listed(points) for name, points in self.curves.items()}
        return {**vars(self), "curves": curves, "failed": listed(self.failed)}

    def plot(self, axes: Axes | None = None) -> Figure:
        """The optimum and any bound as lines, and the baselines as points with 95% intervals."""
        from matplotlib.figure import Figure

        if axes is None:
            axes = Figure(figsize=(6.4, 4.4), layout="constrained").subplots()
        for number, (name, points) in enumerate(self.curves.items()):
            kind = points[0].result.kind
            style: dict[str, Any] = {"fmt": _MARKERS[number % len(_MARKERS)], "fillstyle": "none"}
            if kind == "bound":
                style, name = {"fmt": ".--", "color": "grey"}, f"{name} (bound)"
            elif kind != "policy":
                style = {"fmt": ".-", "color": "black"}
            xerr, yerr = (
                [point.result.metric_half_widths.get(metric) or 0.0 for point in points]
                for metric in (self.delay, self.energy)
            )
            x, y = [point.delay for point in points], [point.energy for point in points]
            axes.errorbar(x, y, yerr, xerr, label=name, elinewidth=0.8, **style)
        axes.set(xlabel=self.delay.replace("_", " "), ylabel=self.energy.replace("_", " "))
        if names := ", ".join(dict.fromkeys(point.result.policy for point in self.failed)):
            axes.set_title(f"Failed at some weights: {names}", fontsize="small")
        axes.grid(alpha=0.3)
        axes.legend()
        figure = axes.get_figure(root=True)
        assert figure is not None
        return figure


@hints_at_keywords
def frontier(
    env: EnvLike,
    policies: Policies | None = None,
    *,
    weights: Iterable[float] | None = None,
    weight: str = "delay_weight",
    delay: str = "mean_sojourn",
    energy: str = "mean_power",
    solver: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    precision: float | None = None,
    max_jobs: int | None = None,
    seed: int = 0,
    replications: int = 16,
    warmup: float = 0.2,
    threads: int | None = None,
    method: ScoringMethod = "auto",
    horizon: float | None = None,
    horizon_events: int | None = None,
) -> Frontier:
    """The trade-off between two metrics: `compare` at several weights of one against the other.

    The optimum is solved and the baselines are tuned anew at each weight. If the cost has no third
    term, the optimum's points lie on the lower convex hull of all that any policy can reach.

    Args:
        env: A system, in any form that `evaluate` takes.
        policies: The policies, as `compare` takes them. A baseline's tunable options are tuned
            unless they are given.
        weights: The values to give the weight; by default 1/16 to 16 times the system's own.
        weight: The name of the parameter to sweep.
        delay: The metric on the horizontal axis.
        energy: The metric on the vertical axis.
        solver: Options for exact answers, as `solve` takes them.
        jobs: A fixed number of jobs to score, over all replications. By default it is automatic.
        precision: The relative half-width that the run must reach; 0.05 for an automatic one.
        max_jobs: The most jobs that an automatic run may simulate, its warm-up included.
        seed: Picks the random numbers.
        replications: The number of independent runs, each with an equal share of `jobs`.
        warmup: The jobs that each run discards first, as a multiple of its share.
        threads: The most cores to use; all by default. It never changes the result.
        method: "exact" never simulates, "simulate" always does, and "auto" does where it must.
        horizon: Score runs from empty to this time, one for each replication, in place of the
            long run.
        horizon_events: The same, over this many events of a `network`.

    Returns:
        Each policy's points in `curves`, with `plot()` and `as_dict()`.

    Raises:
        ValueError: A name, parameter or option is wrong.

    Examples:
        The more that delay weighs, the less of it the optimum accepts:

        >>> found = qgym.frontier("sleep_timer", ["optimal"], weights=[1, 4])
        >>> thrifty, prompt = found.curves["optimal"]
        >>> prompt.delay < thrifty.delay and prompt.energy > thrifty.energy
        True
    """
    system, policies = unwrapped_all(env, policies)
    if isinstance(policies, Mapping):
        policies = {k: mark_options_for_tuning(system, x) for k, x in policies.items()}
    elif policies is not None:
        policies = [mark_options_for_tuning(system, policy) for policy in policies]
    # Every weight is checked before the first is solved.
    systems = {w: system.replace(**{weight: w}) for w in swept_weights(system, weight, weights)}
    run = partial(
        compare,
        solver=solver,
        jobs=jobs,
        precision=precision,
        max_jobs=max_jobs,
        seed=seed,
        replications=replications,
        warmup=warmup,
        threads=threads,
        method=method,
        horizon=horizon,
        horizon_events=horizon_events,
    )
    curves: dict[str, list[Point]] = {}
    failed = []
    for value, weighted in systems.items():
        for row in run(weighted, policies):
            if row.error is not None:
                failed.append(Point(value, math.nan, math.nan, row))
            elif math.isfinite(row.cost) and row.converged:
                for name in {delay, energy} - row.metrics.keys():
                    raise unknown("metric", name, row.metrics)
                point = Point(value, float(row.metrics[delay]), float(row.metrics[energy]), row)
                if None not in (row.get_estimate(name)[1] for name in (delay, energy)):
                    curves.setdefault(row.policy, []).append(point)
    return Frontier(weight, delay, energy, curves, failed)


def mark_options_for_tuning(system: System, policy: Any) -> Any:
    """A baseline with "best" for each tunable option that is not given; other policies as is."""
    name, options = name_and_options(policy)
    baseline = baselines_of(system).get(name) if isinstance(name, str) else None
    if baseline is None:
        return policy
    return {"name": name, **dict.fromkeys(baseline.grids, BEST), **options}


def swept_weights(system: System, weight: str, weights: Iterable[float] | None) -> list[float]:
    parameters = system.values()
    if weight not in parameters:
        raise unknown("weight", weight, parameters)
    if weights is not None:
        return sorted(checked(weights, tuple[float, ...], "weights"))
    own = parameters[weight]
    if not (isinstance(own, float) and own > 0):
        raise ValueError(f"give weights: they cannot be multiples of {weight} = {own!r}")
    return [own * multiple for multiple in _MULTIPLES]
