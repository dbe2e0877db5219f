"""The differences between the rows of a comparison: gaps, and paired excesses."""

import math
from functools import partial

import numpy as np

from qgym.api.constraints import BROKEN, IN_DOUBT, mark_limits
from qgym.api.failures import attempted
from qgym.api.objective import Objective
from qgym.api.results import BELOW_OPTIMUM, Result
from qgym.api.run_length import simulate_until_converged
from qgym.api.scoring import Scoring
from qgym.engine.statistics import half_width

# The fields of a row that come from its simulation.
_RUN_FIELDS = (
    *("cost", "half_width", "metrics", "metric_half_widths", "replicates"),
    *("stable", "converged", "metastable", "error"),
)


def align_run_lengths(rows: list[Result], scoring: Scoring) -> None:
    """Rerun the contenders for the first place at the longest run among them.

    Runs of different lengths share only a part of their random numbers, so they pair less well.
    """
    simulated = [row for row in rows if row.replicates and row.controller and "jobs" in row.details]
    simulated = [row for row in simulated if row.converged]
    if scoring.jobs or not (rivals := [row for row in simulated if row.kind != "bound"]):
        return
    figure, best = scoring.objective.metric, min(rivals, key=get_loss)
    widths = {id(row): row.get_estimate(figure)[1] or 0.0 for row in rivals}
    contenders = [
        row
        for row in rivals
        if get_loss(row) - get_loss(best) <= 2 * (widths[id(row)] + widths[id(best)])
    ]
    jobs = max(row.details["jobs"] for row in contenders)
    for row in contenders:
        assert row.controller is not None
        # Lengths differ by more than this, unless both were rounded to whole cycles.
        is_shorter = 1.1 * row.details["jobs"] < jobs
        if is_shorter and (1 + scoring.warmup) * jobs <= scoring.get_budget(row.controller):
            rerun = partial(
                simulate_until_converged, row.controller, scoring.with_jobs(jobs), figure, {}
            )
            longer = attempted(rerun, row.controller)
            # The longer run's verdict holds too, if it fails or does not converge.
            vars(row).update({name: getattr(longer, name) for name in _RUN_FIELDS})
            row.details, row.notes = row.details | longer.details, row.notes + longer.notes


def ranked(results: list[Result]) -> list[Result]:
    """Fill in the gaps and the paired differences. The order stays as it is."""
    finite = [row for row in results if math.isfinite(row.cost)]
    optimum = next((row for row in finite if row.gap == 0.0), None)
    for row in finite:
        if optimum is not None and row is not optimum and (row.converged or row.metastable):
            _fill_gap(row, optimum)
        row.excess = row.excess_half_width = None
    sound = [row for row in finite if row.converged and BROKEN not in row.details]
    _fill_excess([row for row in sound if get_loss(row) < math.inf])
    return results


def _fill_gap(row: Result, optimum: Result) -> None:
    mark_limits(row, optimum.details.get("constraints"), optimum)
    # To cost less by breaking a limit is no achievement, and no sign of a faulty estimate.
    if BROKEN in row.details or (IN_DOUBT in row.details and row.cost < optimum.cost):
        row.gap = None
        return
    if optimum.cost != 0:
        row.gap = (row.cost - optimum.cost) / abs(optimum.cost)
    if optimum.exact and row.converged and not row.exact and row.kind != "bound":
        _mark_if_below(row, optimum)


def get_loss(row: Result) -> float:
    return Objective.read(row.ranked_by).loss(row.cost, row.metrics)


def _fill_excess(rows: list[Result]) -> None:
    if sum(bool(row.replicates) for row in rows if row.kind != "bound") > 1:
        # Pairs with the exact optimum would be no narrower than the gaps, which are there already.
        rows = [row for row in rows if row.replicates or row.kind != "exact" or row.ranked_by]
    rivals = [row for row in rows if row.kind != "bound"]
    if len(rivals) < 2:
        return
    best = min(rivals, key=lambda row: (get_loss(row), row.policy != "optimal"))
    for row in rows:
        row.excess = get_loss(row) - get_loss(best)
        if row is best:
            row.excess_half_width = 0.0
        elif row.replicates and len(row.replicates) == len(best.replicates):
            row.excess_half_width = half_width(np.subtract(row.replicates, best.replicates))
        else:
            objective = Objective.read(row.ranked_by)
            widths = [objective.half_width(r.half_width, r.metric_half_widths) for r in (row, best)]
            row.excess_half_width = None if None in widths else sum(filter(None, widths), 0.0)


def _mark_if_below(row: Result, optimum: Result) -> None:
    # A run folder's rows are ranked again after each new one.
    row.notes = [note for note in row.notes if not note.startswith(BELOW_OPTIMUM)]
    shortfall = optimum.cost - row.cost
    if shortfall <= 1e-9 * abs(optimum.cost):
        return
    if shortfall <= (row.half_width or 0.0):
        row.notes.append(f"{BELOW_OPTIMUM} by chance: its interval covers the optimum")
    else:
        row.notes.append(f"{BELOW_OPTIMUM}, which no policy can be: the estimate is too low")
