"""Train the agents on every environment; write docs/scoreboard.md and the ready policies.

Finished runs are kept in experiments/scoreboard.json and are not repeated. --cases and --agents
take names to run only those, --workers a number of processes, and --again forgets the chosen runs
first. The cases marked long run only when named. --quick writes under --out alone.
"""

import argparse
import json
import math
import multiprocessing
import os
import re
import shutil
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
from _common import Study

import qgym
from qgym.agents import AGENTS

ROOT = Path(__file__).resolve().parents[1]
FEATURED = ("routing", "activation", "sleep_timer", "call_blending")
CRITIC_OR_TABLE = ("afterstate", "tabular", "ppo", "a2c", "dqn")
LARGEST_POLICY = 400_000


class Case(NamedTuple):
    env: dict[str, Any]
    agents: tuple[str, ...] = ("afterstate", "ppo")
    seeds: int = 3
    jobs: int = 2_000_000
    settings: dict[str, Any] = {}  # noqa: RUF012
    long: bool = False


def all_cases() -> dict[str, Case]:
    systems = [name for name, spec in gymnasium.registry.items() if "task" not in spec.kwargs]
    ids = [re.fullmatch(r"qgym/(\w+)-v0", name) for name in systems]
    names = [re.sub(r"(?<!^)(?=[A-Z])", "_", found[1]).lower() for found in ids if found]
    cases = {name: Case({"name": name}, CRITIC_OR_TABLE, 5) for name in FEATURED}
    cases |= {name: Case({"name": name}) for name in names if name not in FEATURED}
    cases |= {name: Case({"name": name}, ("search",), 1) for name in ("network", "autoscale")}
    cases["dispatch"] = Case({"name": "dispatch"}, seeds=5, jobs=8_000_000)
    four = {"name": "dispatch", "servers": 4, "load": 0.9}
    cases["dispatch_4"] = Case(four, ("afterstate",), seeds=5, jobs=8_000_000)
    # Their best heuristics leave nothing to learn, so these two also start from weaker ones.
    for name, start in (("activation", "fixed"), ("sleep_timer", "n_policy")):
        cases[f"{name}_from_{start}"] = Case({"name": name}, seeds=5, settings={"heuristic": start})
    calm = {"heuristic": "fixed", "horizon": 1000, "exploration": 0.01, "entropy": 0.001}
    calm |= {"steps": 3_000_000}
    cases["activation_from_fixed_long"] = Case({"name": "activation"}, ("ppo",), 5, settings=calm)
    patient = {"use_rates": True, "round_steps": 131_072, "horizon": 3000, "units": 160}
    patient |= {"exploration": 0.02, "validations": 4, "validation_jobs": 5_000_000}
    heavy = {"name": "criss_cross", "arrival_rate": 0.9}
    for label, env, steps in (
        ("criss_cross_heavy", heavy, 16_000_000),
        ("reentrant_long", {"name": "reentrant"}, 6_000_000),
    ):
        cases[label] = Case(env, ("afterstate",), 1, 30_000_000, {**patient, "steps": steps}, True)
    return cases


def figures(row: Any) -> dict[str, Any]:
    data = row.as_dict()
    return {key: data[key] for key in ("policy", "cost", "exact", "half_width", "kind")}


def references(case: Case) -> dict[str, Any]:
    rows = [row for row in qgym.compare(case.env, jobs=case.jobs) if row.policy != "ready"]
    optimum = next((row for row in rows if row.policy == "optimal"), None)
    heuristics = [row for row in rows if row is not optimum and row.kind != "bound"]
    best = min(heuristics, key=lambda row: row.cost)
    return {"optimum": optimum and figures(optimum), "heuristic": figures(best)}


def trained(case: Case, agent: str, seed: int, folder: Path) -> dict[str, Any]:
    shutil.rmtree(folder, ignore_errors=True)
    row = qgym.train(
        case.env, agent, seed=seed, out=folder, jobs=case.jobs, gap=False, **case.settings
    )
    kept = ("started_from", "improved", "validation_cost")
    seconds = round(row.details["training_seconds"], 1)
    return {**figures(row), **{key: row.details[key] for key in kept}, "seconds": seconds}


def work(task: tuple[str, Case, Path]) -> tuple[str, dict[str, Any]]:
    """A task's name is a case, for its references, or case/agent/seed."""
    name, case, folder = task
    warnings.simplefilter("ignore", qgym.ShortRunWarning)
    try:
        if "/" not in name:
            return name, references(case)
        _, agent, seed = name.split("/")
        return name, trained(case, agent, int(seed), folder / name)
    except ValueError as error:
        return name, {"error": str(error)}


def finished(tasks: list[Any], workers: int) -> Iterator[tuple[str, dict[str, Any]]]:
    if workers == 1:
        yield from map(work, tasks)
        return
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        yield from pool.imap_unordered(work, tasks)


def gap_of(cost: float, optimum: dict[str, Any] | None) -> float | None:
    usable = optimum and optimum["cost"]
    return (cost - optimum["cost"]) / abs(optimum["cost"]) if usable else None


def shown(row: dict[str, Any] | None, optimum: dict[str, Any] | None = None) -> str:
    if row is None:
        return "unknown"
    if row["cost"] is None:
        return "**unstable**"
    text = f"{row['cost']:.5g}" + (
        "" if row["exact"] else f" ± {row['half_width'] or math.nan:.2g}"
    )
    gap = gap_of(row["cost"], optimum)
    return text if gap is None else f"{text} ({round(gap, 4) + 0:+.2%})"


def case_rows(label: str, case: Case, raw: dict[str, Any]) -> Iterator[list[str]]:
    known = raw.get(label, {})
    optimum, first = known.get("optimum"), [f"`{label}`", "not run", "not run"]
    if "heuristic" in known:
        kind = f" ({optimum['kind']})" if optimum and optimum["kind"] != "exact" else ""
        best = known["heuristic"]
        first[1:] = shown(optimum) + kind, f"`{best['policy']}` {shown(best, optimum)}"
    for agent in case.agents:
        tried = [raw.get(f"{label}/{agent}/{seed}", {}) for seed in range(case.seeds)]
        runs = [run for run in tried if "cost" in run]
        runs.sort(key=lambda run: float("inf") if run["cost"] is None else run["cost"])
        rest = ["failed" if any(tried) else "not run", "", "", "", ""]
        if runs:
            start = runs[0]["started_from"]
            rest = [
                shown(runs[len(runs) // 2], optimum),
                shown(runs[-1], optimum),
                f"`{start}`" if start else "scratch",
                f"{sum(run['improved'] for run in runs)} of {len(runs)}",
                f"{statistics.median(run['seconds'] for run in runs):.0f}",
            ]
        yield [*first, f"`{agent}`" + " + critic" * (agent in ("ppo", "a2c", "dqn")), *rest]
        first = ["", "", ""]


def page(cases: dict[str, Case], raw: dict[str, Any]) -> str:
    header = ["case", "optimum", "best tuned heuristic", "agent", "median seed", "worst seed"]
    header += ["started from", "seeds that improved", "seconds"]
    rows = [row for label, case in cases.items() for row in case_rows(label, case, raw)]
    table = [header, ["---"] * len(header), *rows]
    special = [
        f"- `{label}`: `{case.env}`"
        + (f", trained with `{case.settings}`" if case.settings else "")
        for label, case in cases.items()
        if label != case.env["name"]
    ]
    return "\n".join(
        [
            "# Scoreboard",
            "",
            "`python experiments/scoreboard.py` writes this page. It trains each agent with",
            "several seeds. [Agents](agents.md) says how each agent works. `ppo`, `a2c` and `dqn`",
            "learn from rewards shaped by [our critic](critic.md), which uses the model. The",
            "[leaderboard](leaderboard.md) has the same algorithms without it.",
            "",
            "- **Costs.** Lower is better. The percentage in brackets is the gap to the optimum.",
            "- **Intervals.** A cost without ± is exact. A cost with ± has a 95% interval, from",
            "  random numbers that neither training nor validation met.",
            "- **Optimum.** A *grid* optimum comes from a discretised model. A *bound* sees",
            "  hidden variables, so a real policy may be unable to reach it.",
            "- **Seeds that improved.** These kept a policy that validated clearly better than",
            "  their start. The others kept their start, or one that validation could not tell",
            "  from it.",
            "- **Seconds.** This is the median processor time of training, with",
            "  validation. [Performance](performance.md) names the machine.",
            "",
            *("| " + " | ".join(row) + " |" for row in table),
            "",
            "A case is an environment with its default parameters, except:",
            "",
            *special,
            "",
        ]
    )


def export(name: str, raw: dict[str, Any], runs: Path, target: Path) -> None:
    """Make this run the ready policy if none of its environment has validated better."""
    label, run = name.split("/")[0], raw[name]
    rivals = [r for key, r in raw.items() if key.startswith(f"{label}/") and r.get("exported")]
    source = runs / name / "policy"
    if run.get("cost") is None or (source / "weights.npz").stat().st_size > LARGEST_POLICY:
        return
    if all(run["validation_cost"] < rival["validation_cost"] for rival in rivals):
        shutil.copytree(source, target / label, dirs_exist_ok=True)
        for rival in rivals:
            del rival["exported"]
        run["exported"] = True


def write(path: Path, text: str) -> None:
    draft = path.with_suffix(".tmp")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def main() -> None:
    cases = all_cases()
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--cases", nargs="*", choices=list(cases), metavar="CASE")
    parser.add_argument("--agents", nargs="+", choices=list(AGENTS), default=list(AGENTS))
    parser.add_argument("--workers", type=int, choices=range(1, 257), metavar="N", default=1)
    parser.add_argument("--again", action="store_true")
    options, sys.argv[1:] = parser.parse_known_args()
    study = Study(__file__, __doc__)
    raw_file, document = ROOT / "experiments/scoreboard.json", ROOT / "docs/scoreboard.md"
    policies = ROOT / "policies"
    if study.quick:
        brief = {"steps": 200_000, "validations": 2, "validation_jobs": 50_000}
        cases = {"routing": Case({"name": "routing"}, ("afterstate",), 2, 50_000, brief)}
        raw_file, document = study.folder / raw_file.name, study.folder / document.name
        policies = study.folder / "policies"
    raw = json.loads(raw_file.read_text()) if raw_file.exists() else {}
    tasks = []
    # The long runs go first, so that no worker is left alone with one at the end.
    for label, case in sorted(cases.items(), key=lambda item: not item[1].long):
        if not case.long if options.cases is None else label in options.cases:
            agents = [agent for agent in case.agents if agent in options.agents]
            names = [label, *(f"{label}/{a}/{s}" for a in agents for s in range(case.seeds))]
            for name in names:
                if options.again or "error" in raw.get(name, {}):
                    raw.pop(name, None)
                if name not in raw:
                    tasks.append((name, case, study.folder))
    began = time.perf_counter()
    for done, (name, result) in enumerate(finished(tasks, options.workers), 1):
        raw[name], label = result, name.split("/")[0]
        if name != label and label == cases[label].env["name"]:
            export(name, raw, study.folder, policies)
        lines = (f"{json.dumps(key)}: {json.dumps(raw[key])}" for key in sorted(raw))
        write(raw_file, "{\n" + ",\n".join(lines) + "\n}\n")
        write(document, page(cases, raw))
        outcome = result.get("error") or shown(result.get("heuristic", result))
        clock = time.perf_counter() - began
        print(f"{done}/{len(tasks)} at {clock:.0f} s  {name}: {outcome}", flush=True)
    write(document, page(cases, raw))


if __name__ == "__main__":
    main()
