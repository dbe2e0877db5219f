"""Intervals for a replay that is sensitive to the rounding of the log's timestamps."""

import math
from typing import Any

import numpy as np

from qgym.api.estimates import compute_statistics
from qgym.api.results import Result
from qgym.engine.policy import Policy
from qgym.engine.simulate import replay_once, simulated_policy
from qgym.engine.statistics import half_width
from qgym.workload.rounding import JitteredFile, has_known_order
from qgym.workload.traces import replay_of

_JOB_BUDGET, _MIN_DRAWS, _MAX_DRAWS = 400_000, 2, 16
# A figure is sensitive if its interval is wider than this share of it, on each side.
_MAX_EXACT_WIDTH = 0.01
_JUDGED_FIGURES = ("cost", "mean_sojourn", "p95_sojourn", "p99_sojourn")
# Requests rarely change order if fewer than this many arrive in a step of the clock.
_NEGLIGIBLE_ARRIVALS = 1e-3


def replay_jittered(
    policy: Policy, job_count: int, seed: int, rows: tuple[int, int] | None = None
) -> dict[str, np.ndarray]:
    """The cost and each metric in several replays, with arrivals drawn within their rounding."""
    system: Any = simulated_policy(policy).system
    draw_count = min(max(_JOB_BUDGET // job_count, _MIN_DRAWS), _MAX_DRAWS)
    draws = []
    for draw in np.random.SeedSequence([system.trace.seed, seed]).generate_state(draw_count):
        file = JitteredFile(**{**system.trace.values(), "draw": int(draw), "rows": rows})
        jittered = system.replace(trace=file)
        draws.append(compute_statistics(jittered, replay_once(policy, jittered, int(draw))))
    return {name: np.array([draw.get(name, math.nan) for draw in draws]) for name in draws[0]}


def add_rounding_interval(result: Result, policy: Policy, seed: int, figure: str) -> None:
    """Give an exact row 95% prediction intervals, if the clock's rounding moves its figures."""
    replay = replay_of(simulated_policy(policy).system)
    if replay is None or not result.exact or replay.trace.reading.spread:
        return
    trace, step = replay.trace, replay.trace.clock_resolution
    # Undated times of service, as in a constructed table, do not come from a clock.
    if trace.start is None and trace.response_times is None:
        return
    reorders = not has_known_order(trace) and step * trace.rate > _NEGLIGIBLE_ARRIVALS
    delays = step * replay.stretch > _MAX_EXACT_WIDTH * result.metrics.get("mean_sojourn", 0.0)
    if not step or not (reorders or delays):
        return
    values = {"cost": result.cost, **result.metrics}
    draws = replay_jittered(policy, trace.job_count, seed)
    pseudo = {}
    for name, value in values.items():
        # The deviation is measured from the replay's value, so that it includes that value's bias.
        deviation = math.sqrt(np.mean((draws[name] - value) ** 2))
        sample = np.append(draws[name], value)
        # As in the bootstrap, pseudo-values whose mean has that deviation as its standard error.
        scale = deviation * math.sqrt(len(sample)) / (sample.std(ddof=1) or 1.0)
        pseudo[name] = value + scale * (sample - sample.mean())
    widths = {name: half_width(each) for name, each in pseudo.items()}
    judged = {figure, *_JUDGED_FIGURES} & values.keys()
    if all(widths[name] <= _MAX_EXACT_WIDTH * abs(values[name]) + 1e-12 for name in judged):
        return
    result.exact, result.half_width, result.metric_half_widths = (
        False,
        widths.pop("cost"),
        {**widths},
    )
    result.replicates = pseudo[figure].tolist()
    result.details["rounding"] = {"draws": len(draws["cost"]), "clock_resolution": step}
