"""What a result says of the trace that it was found on."""

from contextlib import suppress
from copy import deepcopy
from typing import Any

from qgym.api.backtest import describe_failure, format_backtest, get_backtest
from qgym.api.results import Result
from qgym.engine.baselines import baselines_of
from qgym.workload.traces import Replay, replay_of, summarise
from qgym.workload.traces.summary import span_text

# Any load at which every baseline can be built.
_LIGHT = 0.1


def what_was_read(model: Any, defaults_compared: bool = False) -> dict[str, Any] | None:
    """The summary of the model's trace, if it has one.

    With `defaults_compared`, it also warns of the baselines that the comparison leaves out.
    """
    if (replay := replay_of(model)) is None:
        return None
    summary = summarise(replay)
    add_backtest(summary, get_backtest(model))
    if (backtest := summary["backtest"]) and (differences := _compare_servers(model, backtest)):
        summary["warnings"].append(
            f"the back-test does not cover these servers, which differ from the logged ones: "
            f"{', '.join(differences)}"
        )
    if defaults_compared and (omitted := _omitted(model, replay)):
        summary["warnings"].append(
            f"{', '.join(omitted)} {'are' if len(omitted) > 1 else 'is'} left out for lack of "
            f"capacity at a load of {replay.load:.3g}; a higher env.speed brings them back"
        )
    return summary


def add_backtest(summary: dict[str, Any], backtest: dict[str, Any] | None) -> None:
    """Put a back-test in a trace's summary: as data, as lines, and as a warning if it failed."""
    summary["backtest"] = deepcopy(backtest)
    if backtest:
        summary["lines"] += format_backtest(backtest)
        summary["warnings"] += [describe_failure(backtest)] * (not backtest["passed"])


def _compare_servers(model: Any, backtest: dict[str, Any]) -> list[str]:
    """The parameters of a server that are left at their defaults, unlike the logged back ends'."""
    parameters, logged = model.values(), backtest["logged"]
    return [
        f"env.{name} is {parameters[name]} by default, and the log has {logged[name]}"
        for name in ("slots", "discipline")
        # None takes the logged value, and a `slots` that is given makes `discipline` deliberate.
        if parameters.get(name) not in (None, logged[name])
        and parameters[name] == getattr(type(model), name, None)
        and parameters.get("slots") == getattr(type(model), "slots", None)
    ]


def _omitted(system: Any, replay: Replay) -> list[str]:
    hidden = [b for b in baselines_of(system).values() if not b.is_shown(system)]
    if hidden and replay.speed and {"load", "arrival_rate"} <= system.values().keys():
        with suppress(ValueError):
            light = system.replace(load=_LIGHT, arrival_rate=None)
            return [baseline.name for baseline in hidden if baseline.is_shown(light)]
    return []


def annotate(result: Result, summary: dict[str, Any] | None) -> None:
    """Give a row its trace's summary, and the warnings as notes."""
    if summary is None:
        return
    result.trace = summary
    result.notes += [warning for warning in summary["warnings"] if warning not in result.notes]
    if rounding := result.details.get("rounding"):
        step = span_text(rounding["clock_resolution"])
        note = f"the interval covers the rounding of arrival times to the log's {step} clock"
        result.notes += [note] * (note not in result.notes)
    if summary["assumed_times"] and result.exact:
        result.exact, result.half_width = False, None
        result.notes.append("not exact, since the times within each tick of the clock are assumed")
