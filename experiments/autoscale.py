"""What each controller costs on held-out traffic, when all are tuned to the same target.

--traces names a folder with the three public files that docs/autoscaling-study.md lists. Without
it, a file of counts is made up. The target is that at most 5% of the requests wait too long.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from _common import Study

import qgym

parser = argparse.ArgumentParser(add_help=False)
parser.add_argument("--traces", type=Path)
parser.add_argument("--cases", nargs="+", default=["elb", "bank", "azure"])
options, sys.argv[1:] = parser.parse_known_args()
study = Study(__file__, __doc__)

TARGET = 0.05
RUN = {"jobs": 1, "replications": 2}
HALVINGS, TRAININGS, STEPS = (2, 1, 100_000) if study.quick else (7, 4, 1_000_000)
# The option that is bisected, from its safest value to its cheapest, and the others to try with it.
CONTROLLERS = {
    "hpa, target tuned": ("hpa", "target", 0.02, 1.0, [{}]),
    "hpa, tuned": ("hpa", "target", 0.05, 1.0, [{"down_window": w} for w in (60, 900, 3600)]),
    "hpa, floor tuned": ("hpa", "min_replicas", None, 1, [{}]),
    "fixed": ("fixed", "replicas", None, 1, [{}]),
    "knative": ("knative", "target", 0.02, 1.0, [{"stable_window": w} for w in (60, 600)]),
    "keda": ("keda", "target", 0.1, 10.0, [{"down_window": w} for w in (300, 1800)]),
    "keep_alive": ("keep_alive", "timeout", 14_400.0, 1.0, [{}]),
    "hybrid": ("hybrid", "timeout", 14_400.0, 1.0, [{}]),
    "erlang": ("erlang", "margin", 10.0, 0.8, [{}]),
    "offered_load": ("offered_load", "margin", 10.0, 0.8, [{}]),
    "forecast": ("forecast", "headroom", 30.0, 0.05, [{"window": w} for w in (60, 600)]),
}


def cases() -> dict[str, tuple[dict[str, Any], float]]:
    """Each system, and its period of staffing. Start-up times and sizes of counts are ours."""
    if options.traces is None:
        hours = np.arange(48 if study.quick else 336)
        counts = np.random.default_rng(0).poisson(300 + 200 * np.sin(hours * np.pi / 12))
        path, rows = study.folder / "made_up.csv", np.column_stack([3600 * hours, counts])
        np.savetxt(path, rows, "%d", ",", header="time,count", comments="")
        trace = {"path": path, "time": "time", "count": "count"}
        return {"made_up": ({"trace": trace, "sizes": {"mean": 60}, "answer_time": 5}, 3600)}
    elb = {"path": options.traces / "elb_request_count.csv", "count": "value"}
    # Four weeks of the calls keep the study short. The first part must span two, to show a week.
    lines = (options.traces / "bank_calls.csv").read_text().splitlines(keepends=True)
    (path := study.folder / "four_weeks.csv").write_text("".join(lines[: 1 + 20 * 169]))
    bank = {"path": path, "count": "calls", "split": 0.56}
    azure = {"path": options.traces / "AzureLLMInferenceTrace_code.csv"}
    azure |= {"time": "TIMESTAMP", "size": "GeneratedTokens"}
    found = {
        "elb": ({"trace": elb, "sizes": {"mean": 30}, "startup": 60, "answer_time": 5}, 3600),
        "bank": ({"trace": bank, "sizes": {"mean": 180}, "startup": 60, "max_replicas": 500}, 900),
        "azure": ({"trace": azure, "speed": 20, "slots": 4, "answer_time": 2}, 86_400),
    }
    return {name: found[name] for name in options.cases}


def bisected(tried: Callable[[float], qgym.Result], safe: float, cheap: float, turns: int) -> list:
    rows = []
    for _ in range(turns):
        rows.append(tried(middle := (safe * cheap) ** 0.5))
        safe, cheap = (middle, cheap) if meets(rows[-1]) else (safe, middle)
    return rows


def meets(row: qgym.Result) -> bool:
    return row.metrics["late_fraction"] <= TARGET


def cheapest(rows: list[qgym.Result]) -> qgym.Result:
    """The nearest, if none meets the target."""
    return min(
        rows, key=lambda r: (max(r.metrics["late_fraction"], TARGET), r.metrics["mean_replicas"])
    )


def tuned(env: dict[str, Any], period: float, label: str) -> qgym.Result:
    name, option, safe, cheap, others = CONTROLLERS[label]
    rows, planned = [], {"period": period} if option == "margin" else {}
    for other in others:

        def tried(value: float, other: dict = other) -> qgym.Result:
            value = round(value) if option.endswith("replicas") else float(f"{value:.3g}")
            # HPA reads its target in whole percent.
            value = round(value, 2) if name == "hpa" else value
            return qgym.evaluate(env, {"name": name, option: value, **other, **planned}, **RUN)

        most = env.get("max_replicas", 100)
        rows += bisected(tried, safe or most, cheap, HALVINGS + (safe is None))
    best = cheapest(rows)
    best.details["shown"] = {key: best.options[key] for key in (option, *others[0])}
    return best


def results(system: dict[str, Any], period: float) -> Iterator[list[Any]]:
    # With no price on delay, the cost is the mean number of replicas.
    env = {"name": "autoscale", "delay_cost": 0, "control": "count", **system}
    first, second = ({**env, "trace": {**env["trace"], "part": p}} for p in ("train", "test"))

    def line(label: str, chosen: qgym.Result, policy: Any, setting: Any) -> list[Any]:
        row = qgym.evaluate(second, policy, jobs=1)
        late, width = row.metrics["late_fraction"], row.metric_half_widths.get("late_fraction", 0.0)
        return [
            label,
            setting,
            chosen.metrics["late_fraction"],
            row.cost,
            row.half_width,
            late,
            width,
        ]

    default = qgym.evaluate(first, "hpa", **RUN)
    yield line("hpa, default", default, "hpa", "")
    for label in CONTROLLERS:
        best = tuned(first, period, label)
        yield line(label, best, {"name": best.policy, **best.options}, best.details["shown"])

    # The price of a late request is bisected too. Its scale is the cost of serving one.
    metrics = default.metrics
    work = metrics["utilisation"] * metrics["mean_replicas"] / metrics["throughput"]

    # Short busy traces have many requests to a decision.
    steps = min(STEPS, round(4 * STEPS / (15 * metrics["throughput"])))

    def trained(price: float) -> qgym.Result:
        budget = {"steps": steps, "validations": 1, "validation_jobs": 1000, "jobs": 1}
        row = qgym.train({**first, "late_cost": price}, "search", gap=False, **budget)
        row.details["shown"] = {"late_cost": float(f"{price:.3g}")}
        return row

    agent = cheapest(bisected(trained, 100 * work, 0.5 * work, TRAININGS))
    yield line("search", agent, agent.controller, agent.details["shown"])

    # A controller that meets the target pays for at most this share of late requests.
    bounds = []
    for price in (0, work, 3 * work, 10 * work):
        row = qgym.solve({**second, "late_cost": price}, jobs=1)
        rate = (row.trace["jobs"] / row.trace["span"]) if row.trace else 0.0
        bounds.append((row.cost - price * TARGET * rate, row.half_width))
    yield ["bound", "", "", *max(bounds), TARGET, 0.0]


HEADER = ["controller", "setting", "late in tuning", "replicas", "±", "late", "± late"]
for case, (parameters, seconds) in cases().items():
    study.table(case, HEADER, results(parameters, seconds))
