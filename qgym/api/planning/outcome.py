"""What a search found, as data and in words."""

import math
from collections.abc import Callable
from typing import Any

from qgym.api.planning.manifest import format_header
from qgym.api.planning.question import Question
from qgym.api.planning.search import MOST_TRIALS, Search
from qgym.api.planning.targets import Target
from qgym.api.planning.trials import REFUSED, UNDECIDED, Trial, Trials
from qgym.api.replays import what_was_read
from qgym.api.results import Result, finite_or_none
from qgym.api.scoring import Scoring
from qgym.base.progress import track
from qgym.base.settings import plain
from qgym.base.table import number, settings_text

_LOSSES = ("abandoned_fraction", "loss_fraction", "loss_probability", "loss_rate")
_COUNT_LOSSES = ("loss", "lost", "abandon", "service_level", "late", "throughput", "cost")
_FEW_LOSSES = 0.01


def find_plan(
    question: Question,
    scoring: Scoring,
    solver: dict[str, Any],
    log: dict[str, Any] | None = None,
    after_each: Callable[[], None] = lambda: None,
) -> tuple[dict[str, Any], dict[str, Any], Result]:
    """The plan's setting, what results.json has as `planning`, and the plan's row.

    `log` collects the scores. A search that is given an earlier one's does not repeat them.
    """
    with track("trying settings"):
        trials = Trials(question, scoring, solver, {} if log is None else log, after_each)
        search = Search(trials)
        best = search.run()
        if best.score.refused:
            faults = (trial for trial in trials.latest.values() if trial.verdict == REFUSED)
            raise ValueError(next(faults, best).score.reason)
        row, held_out = _row(question, trials, best), None
        rows = {"all": row}
        if question.holdout and best.score.values:
            held_out, row = trials.held_out(best)
            rows = {"first": rows["all"], "held_out": row}
        windows = _measure_windows(question, rows, scoring)
    found = sorted(trials.latest.values(), key=lambda trial: (trial.loss, trial.point))
    runner_up = _runner_up(best, found) if best.meets else None
    price = question.price
    planning: dict[str, Any] = {
        "met": best.meets and (held_out is None or held_out.meets),
        "message": _message(question, best, held_out),
        "targets": [target._asdict() for target in question.targets],
        "cheapest": {"name": price.name, "highest": price.highest, "reason": price.reason},
        "chosen": _entry(question, best),
        "runner_up": runner_up and _entry(question, runner_up),
        "held_out": held_out and _entry(question, held_out),
        "windows": finite_or_none(windows),
        "curve": [_entry(question, trial) for trial in found],
        "notes": _notes(question, search, best, runner_up),
        "warnings": question.warnings + _warnings(question, search, best, found),
        "native_settings": None,
    }
    if best.score.values:
        planning["warnings"] += _unseen_losses(question, row)
        if question.holdout:
            row.trace = what_was_read(question.system_at(best.point))
    if planning["met"]:
        planning["message"] += _describe_missed_windows(windows)
        planning["native_settings"] = _native_settings(question, row, planning, best)
    return plain(question.setting(best.point)), finite_or_none(planning), row


def _row(question: Question, trials: Trials, best: Trial) -> Result:
    if best.score.values:
        return trials.row(best)
    name = getattr(question.policy, "__name__", None) or str(question.policy)
    notes = [best.score.reason] if best.score.reason else []
    return Result(name, math.inf, False, None, stable=best.score.stable, notes=notes)


def _measure_windows(
    question: Question, rows: dict[str, Result], scoring: Scoring
) -> dict[str, Any] | None:
    """Windows that are enforced are in the rows already. Others get the shortest runs."""
    windows = question.windows
    worst_windows = [
        {"part": part, **worst}
        for part, row in rows.items()
        for worst in windows.find_worst_windows(row, row.controller, scoring, length=0.0)
    ]
    if not worst_windows:
        return None
    return {"length": windows.length, "enforced": windows.is_enforced, "worst": worst_windows}


def _describe_missed_windows(windows: dict[str, Any] | None) -> str:
    """The caveat for a plan that meets its targets overall, but may miss one in some window."""
    if windows is None or windows["enforced"]:
        return ""
    misses = []
    for worst in windows["worst"]:
        target = Target(worst["metric"], worst["limit"], worst["floor"])
        adverse = worst["value"] + worst["half_width"] * (-1 if target.floor else 1)
        if 0 < (shortfall := target.shortfall(adverse)) < math.inf:
            misses.append((shortfall, target.metric, number(worst["value"], worst["half_width"])))
    if not misses:
        return ""
    _, metric, figure = max(misses)
    return (
        f" That is overall: in the worst window of {windows['length']:g} s, {metric} is "
        f"{figure}. window={windows['length']:g} makes the targets hold in every window."
    )


def _native_settings(
    question: Question, row: Result, planning: dict[str, Any], best: Trial
) -> dict[str, str] | None:
    """The policy that was scored, in its real configuration, if the system can write that."""
    policy = row.controller
    system = policy and (policy.made_for or policy.system)
    write = getattr(system, "native_settings", None)
    if not (callable(write) and isinstance(question.policy, str)):
        return None
    if not (written := write(question.policy, dict(row.options))):
        return None
    file, text = written
    # CSV has no comments.
    if file.endswith(".yaml"):
        text = format_header(planning, question.system_at(best.point)) + text
    return {"file": file, "text": text}


def _unseen_losses(question: Question, row: Result) -> list[str]:
    """A delay counts only the jobs that stay, so losing jobs is a cheap way to meet its target."""
    metrics = row.metrics
    if any(word in target.metric for target in question.targets for word in _COUNT_LOSSES):
        return []
    if not (lost := metrics.get("loss_rate", 0.0)) > 0:
        share = max(metrics.get(name, 0.0) for name in ("abandoned_fraction", "loss_fraction"))
    else:
        share = lost / (lost + metrics.get("throughput", math.inf))
    if not share > _FEW_LOSSES:
        return []
    name = next(name for name in _LOSSES if metrics.get(name))
    return [f"the plan loses {share:.1%} of the jobs, which no target limits; add one on {name}"]


def _entry(question: Question, trial: Trial) -> dict[str, Any]:
    score, names = trial.score, [target.metric for target in question.targets]
    return {
        "setting": plain(question.setting(trial.point)),
        "cost": trial.price,
        "half_width": trial.half_width,
        "metrics": {name: score.values.get(name) for name in names},
        "metric_half_widths": {name: score.half_widths.get(name, 0.0) for name in names},
        "exact": score.exact,
        "verdict": trial.verdict,
        "reason": score.reason,
    }


def _runner_up(best: Trial, found: list[Trial]) -> Trial | None:
    """The dearest of the cheaper settings, all of which miss a target."""
    failing = [trial for trial in found if not trial.meets and trial.verdict != REFUSED]

    def distance(trial: Trial) -> int:
        return sum(abs(a - b) for a, b in zip(trial.point, best.point, strict=True))

    cheaper = [t for t in failing if (t.loss, t.capacity) < (best.loss, best.capacity)]
    if cheaper:
        return max(cheaper, key=lambda trial: (trial.loss, -trial.shortfall, -distance(trial)))
    # An unstable setting has no price where that must be measured.
    return next((t for t in failing if t.loss == math.inf and distance(t) == 1), None)


def _figures(question: Question, trial: Trial) -> str:
    score, names = trial.score, dict.fromkeys(target.metric for target in question.targets)
    if not score.values:
        return score.reason or trial.verdict
    shown = {n: number(score.values.get(n), score.half_widths.get(n)) or "unknown" for n in names}
    return " and ".join(f"{name} is {text}" for name, text in shown.items())


def _message(question: Question, best: Trial, held_out: Trial | None) -> str:
    setting = settings_text(plain(question.setting(best.point)))
    targets = " and ".join(str(t) for t in question.targets if not t.windowed_metric)
    if question.windows.length and question.windows.is_enforced:
        targets += f" in every window of {question.windows.length:g} s"
    part = " on the first part of the trace" * question.holdout
    if not best.meets:
        verb = "is sure to meet" if best.verdict == UNDECIDED else "meets"
        nearest = f"The nearest is {setting}" if best.score.values else f"At {setting}"
        joint = ", where" if best.score.values else ":"
        return (
            f"No setting that was tried {verb} the target {targets}{part}. "
            f"{nearest}{joint} {_figures(question, best)}."
        )
    words = f"{setting} is the cheapest setting found that meets {targets}{part}."
    if held_out is None:
        return words
    if held_out.meets:
        return f"{words} It also meets that on the held-out part."
    verb = "may miss" if held_out.verdict == UNDECIDED else "misses"
    return (
        f"{words} On the held-out part it {verb} the target: {_figures(question, held_out)}. So "
        "the plan is rejected; holdout=false plans on the whole trace."
    )


def _notes(question: Question, search: Search, best: Trial, runner_up: Trial | None) -> list[str]:
    price, trace = question.price, question.trace
    side = "highest" if price.highest else "lowest"
    notes = [f"Cheapest means the {side} {price.name}: {price.reason}."]
    notes += question.notes
    if best.score.half_widths and not best.score.exact:
        notes.append(
            "± is a 95% interval, and a setting meets a target only if its whole interval does. "
            "The plan's own figures come from other random numbers than the search used."
        )
    if runner_up is not None and runner_up.verdict == UNDECIDED:
        more = "" if runner_up.score.fixed else "; a higher jobs may decide it"
        notes.append(f"The runner-up's interval includes the limit{more}.")
    if best.meets and runner_up is None and not search.spent:
        notes.append("There is no runner-up: nothing cheaper was found that misses the target.")
    if question.windows.is_enforced:
        notes.append("window_max_ and window_min_ mark a metric's figure in its worst window.")
    if trace is not None:
        rest = f"The first {trace.split:.0%} of the jobs chose the plan, and the rest are held out."
        alone = "Nothing is held out, so the plan is judged on the jobs that chose it."
        notes.append(rest if question.holdout else alone)
        if not trace.bootstrap:
            notes.append("env.trace.bootstrap=true also allows for how other days may differ.")
    return notes


def _warnings(question: Question, search: Search, best: Trial, found: list[Trial]) -> list[str]:
    warnings = []
    if search.spent:
        warnings.append(f"the search stopped at {MOST_TRIALS:,} settings; give ranges in vary")
    if not best.meets:
        return warnings
    price, missing = question.price, [t for t in found if t.score.values and not t.meets]
    if not price.weights and missing and all(trial.loss > best.loss for trial in missing):
        warnings.append(
            "only dearer settings miss the target, so it may point the wrong way; "
            "write {metric:{min:x}} for a floor and {metric:{max:x}} for a ceiling"
        )
    if refused := [t for t in found if t.verdict == REFUSED and t.loss < best.loss]:
        setting = settings_text(plain(question.setting(refused[-1].point)))
        warnings.append(f"the cheaper {setting} could not be scored: {refused[-1].score.reason}")
    for depth, (axis, place) in enumerate(zip(question.axes, best.point, strict=True)):
        side = price.dearer(depth)
        last = side and len(axis) > 1 and place == (0 if side > 0 else len(axis) - 1)
        # Nothing lies below one server.
        least = side > 0 and axis.whole and axis.values[0] in (0, 1)
        if any(axis.ratio(*sorted((place, end))) < 1.2 for end in search.cut[depth]):
            warnings.append(
                f"the cost was still falling where the search of {axis.key} ended; give it a "
                "range in vary, or add a target"
            )
        elif last and not least:
            warnings.append(f"{axis.key} is at the end of its values; one beyond may do too")
    return warnings
