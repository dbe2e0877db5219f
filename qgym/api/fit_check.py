"""A fitted model's results beside those of the trace that it was fitted to."""

import math
import warnings
from typing import Any

from qgym.api.policies import as_policy, as_system
from qgym.api.results import Result, ShortRunWarning
from qgym.api.scoring import Scoring, score
from qgym.base.limits import RunawayError

POLICY = "lwl"
TOLERANCE = 0.25
FIGURES = ("mean_sojourn", "p99_sojourn")


def _scored(env: dict[str, Any]) -> Result:
    system = as_system(env)
    with warnings.catch_warnings():
        # The row carries it as a note.
        warnings.simplefilter("ignore", ShortRunWarning)
        return score(as_policy(system, POLICY, Scoring()), Scoring())


def check_at(model: dict[str, Any], replay: dict[str, Any], speed: float) -> dict[str, Any]:
    """Both at this speed, as `evaluate` gives them by default."""
    rows = {"replay": _scored({**replay, "speed": speed})}
    try:
        rows["model"] = _scored({**model, "speed": speed})
    except (RunawayError, ValueError) as refusal:
        rows["model"] = Result(POLICY, math.nan, False, None, notes=[str(refusal)])
    check: dict[str, Any] = {"speed": speed, "load": (rows["replay"].trace or {})["load"]}
    for figure in FIGURES:
        found: dict[str, Any] = {}
        for name, row in rows.items():
            found[name] = row.metrics.get(figure, row.cost)
            found[f"{name}_half_width"] = row.metric_half_widths.get(figure, 0.0)
        check[figure] = {**found, "error": found["model"] / found["replay"] - 1}
    agrees = abs(check[FIGURES[0]]["error"]) <= TOLERANCE
    return {**check, "agrees": agrees, "notes": rows["model"].notes}


def _beside(check: dict[str, Any], figure: str) -> str:
    found = check[figure]
    if math.isnan(found["model"]):
        return f"it cannot be simulated ({'; '.join(check['notes'])})"
    return (
        f"its {figure.replace('_', ' ')} is {found['model']:.4g} where the replay has "
        f"{found['replay']:.4g} ({found['error']:+.0%})"
    )


def verdict(checks: list[dict[str, Any]], pattern: str) -> tuple[str, list[str]]:
    """What the first check, which is of the model as written, comes to; and the other doubts."""
    own, doubts = checks[0], []
    if own["agrees"]:
        words = (
            f"The model agrees with the replay to {TOLERANCE:.0%} at a load of {own['load']:.3g}: "
            f"{_beside(own, FIGURES[0])}."
        )
        mean = own[FIGURES[0]]
        spread = (
            math.hypot(mean["model_half_width"] or 0, mean["replay_half_width"] or 0)
            / mean["replay"]
        )
        if abs(mean["error"]) + spread > TOLERANCE:
            doubts.append(
                f"the agreement may be chance: the error has an interval of ±{spread:.0%}"
            )
        doubts += [f"in the model's run, {note}" for note in own["notes"]]
    else:
        other = "" if pattern == "shape" else ", or try period=trace, which keeps its whole shape"
        words = (
            f"Do not use this model: at a load of {own['load']:.3g}, {_beside(own, FIGURES[0])}. "
            f"Replay the trace instead{other}."
        )
    for check in checks:
        at = f"at speed {check['speed']:.4g} (a load of {check['load']:.3g})"
        if not check["agrees"] and check is not own:
            doubts.append(f"do not use this model {at}: {_beside(check, FIGURES[0])}")
        elif check["agrees"] and not abs(check[FIGURES[1]]["error"]) <= TOLERANCE:
            doubts.append(f"do not use this model for tails {at}: {_beside(check, FIGURES[1])}")
    return words, doubts
