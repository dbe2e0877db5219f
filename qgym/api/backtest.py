"""The back-test: a replay of the logged configuration, compared with the logged latencies."""

from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from qgym.api.rounding import replay_jittered
from qgym.engine.baselines import find_baseline
from qgym.engine.histogram import PERCENTILES
from qgym.workload.distributions import Distribution
from qgym.workload.rounding import JitteredFile
from qgym.workload.service_times.conversion import select_busiest_rows
from qgym.workload.traces import TraceFile, given_sizes, replay_of
from qgym.workload.traces.summary import span_text

# The relative error that each figure may have, beyond the noise of a single replay.
TOLERANCES = {"mean_sojourn": 0.15, "p50_sojourn": 0.25, "p99_sojourn": 0.35}
_MAX_JOBS = 200_000
_UNUSED_OPTIONS = {"part": "all", "split": 0.5, "bootstrap": False, "step": None}


def get_backtest(system: Any) -> dict[str, Any] | None:
    """The back-test of a system's trace as JSON data, or None if no configuration is known."""
    replay = replay_of(system)
    model = replay.trace.service_model if replay else None
    if model is None or model.pool is None:
        return None
    return run_backtest(system.trace, given_sizes(system))


def run_backtest(file: TraceFile, sizes: Distribution | None) -> dict[str, Any]:
    """The back-test of the whole log, whichever part of it `file` selects."""
    return _run_backtest(file.replace(**_UNUSED_OPTIONS), sizes)


@lru_cache(maxsize=8)
def _run_backtest(file: TraceFile, sizes: Distribution | None) -> dict[str, Any]:
    from qgym.systems.dispatching.dispatch import Dispatch

    trace = file.load(sizes)
    model, responses = trace.service_model, trace.response_times
    assert model is not None
    assert model.pool is not None
    assert responses is not None
    first, last = model.backtest_rows or (0, len(responses))
    busiest = select_busiest_rows(responses[first:last], _MAX_JOBS)
    rows = first + busiest.start, first + busiest.stop
    responses, config = responses[slice(*rows)], asdict(model.pool)
    parameters = {key: value for key, value in config.items() if key != "policy"}
    window = JitteredFile(**file.values(), rows=rows)
    system = Dispatch.create(**parameters, trace=window, **({"sizes": sizes} if sizes else {}))
    policy = find_baseline(system, model.pool.policy).build(system, {})
    draws = replay_jittered(policy, len(responses), 0, rows)
    figures, failures = {}, list(model.violations)
    for name, tolerance in TOLERANCES.items():
        observed = float(
            np.quantile(responses, PERCENTILES[name], method="inverted_cdf")
            if name in PERCENTILES
            else responses.mean()
        )
        predicted, deviation = float(draws[name].mean()), float(draws[name].std(ddof=1))
        error = predicted / observed - 1 if observed else None
        figures[name] = {
            "observed": observed,
            "predicted": predicted,
            "deviation": deviation,
            "error": error,
        }
        if abs(predicted - observed) > tolerance * observed + 2 * deviation + trace.size_resolution:
            failures.append(f"{name} is off by more than {tolerance:.0%}")
    return {
        "passed": not failures,
        "failures": failures,
        "method": model.method,
        "logged": config,
        "inferred": list(model.inferred),
        "jobs": len(responses),
        **figures,
    }


def format_backtest(backtest: dict[str, Any]) -> list[str]:
    """The lines that show the logged configuration, and predicted beside observed latency."""
    logged = {k: v for k, v in backtest["logged"].items() if (k, v) != ("dispatchers", 1)}
    settings = " ".join(f"{key}={value}" for key, value in logged.items())
    inferred = f" (inferred: {', '.join(backtest['inferred'])})" * bool(backtest["inferred"])
    figures = "; ".join(
        f"{name.removesuffix('_sojourn')} {span_text(figure['predicted'])} predicted, "
        f"{span_text(figure['observed'])} observed"
        + ("" if figure["error"] is None else f" ({figure['error']:+z.0%})")
        for name in TOLERANCES
        for figure in [backtest[name]]
    )
    verdict = "passed" if backtest["passed"] else "FAILED"
    return [
        f"Logged: {settings}{inferred}.",
        f"Back-test {verdict} on {backtest['jobs']:,} jobs: {figures}.",
    ]


def describe_failure(backtest: dict[str, Any]) -> str:
    return (
        f"the model does not reproduce its own log ({'; '.join(backtest['failures'])}), so its "
        "predictions are unreliable; correct trace.logged (servers, policy, slots, discipline, "
        "dispatchers), or keep the rows of one pool with trace.where"
    )


def require_passed_backtest(system: Any) -> None:
    """Raise ValueError if the system's trace has a back-test that fails, or lacks a needed one."""
    replay = replay_of(system)
    if replay and (model := replay.trace.service_model) and model.pool is None:
        busy_slots = replay.trace.rate * replay.trace.mean_size
        # One slot for each server would be an assumption that the log cannot confirm.
        if busy_slots >= 1 and system.values().get("slots", 1) is None:
            raise ValueError(
                f"cannot plan: the logged service ran {busy_slots:.3g} requests at once on "
                "average, and the log does not show how many each server can run; set env.slots, "
                "or describe the service with trace.logged"
            )
    if (backtest := get_backtest(system)) and not backtest["passed"]:
        raise ValueError(
            f"cannot plan: {describe_failure(backtest)}. {' '.join(format_backtest(backtest))}"
        )
