"""Run the entries of the leaderboard; write docs/leaderboard.md and the README's table.

Finished seeds are kept in experiments/leaderboard.json and are not repeated. --entries takes names
and --seeds numbers, to run only those; --entries alone only writes the pages. --again forgets the
chosen entries first. --workers is a number of processes. --quick, and any --suite but core, write
under --out alone.
"""

import json
import math
import os
import re
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

from _common import Study

import qgym

ROOT = Path(__file__).resolve().parents[1]
RECIPES = ROOT / "examples" / "sb3_recipes.py"
MARKED = re.compile(r"(<!-- leaderboard -->\n).*?(<!-- end of leaderboard -->)", re.DOTALL)
HEADER = ("format_version", "command", "entry", "suite", "budget", "tasks", "versions")
OF_A_RUN = (
    "task",
    "status",
    "gap",
    "steps",
    "seconds",
    "half_width",
    "helped_by",
    "notes",
    "error",
)


class Entry(NamedTuple):
    label: str
    agent: dict[str, Any]
    help: str | None = None
    in_readme: bool = True


def ours(name: str, label: str, in_readme: bool = True) -> dict[str, Entry]:
    cold = {"name": name, "warm_start": False}
    return {
        f"{name}_scratch": Entry(f"{label}, from scratch", cold, None, in_readme),
        f"{name}_heuristic": Entry(f"{label}, from a heuristic", {"name": name}, None, in_readme),
    }


def stock(name: str, label: str) -> dict[str, Entry]:
    agent = {"name": f"{RECIPES}:{name}"}
    return {f"sb3_{name}": Entry(f"SB3 {label}, without our critic", agent, "samples")}


ENTRIES = {
    "lspi": Entry("lspi, from scratch", {"name": "lspi"}),
    **ours("afterstate", "afterstate"),
    **ours("ppo", "ppo with our critic"),
    **stock("maskable_ppo", "MaskablePPO"),
    **stock("ppo", "PPO"),
    **stock("dqn", "DQN"),
    **stock("a2c", "A2C"),
    **ours("search", "search", in_readme=False),
}


def keep(raw: dict[str, Any], name: str, result: qgym.Benchmark) -> None:
    """An entry has a line for what it is, and one for the runs of each seed."""
    found, (seed,) = result.as_dict(), result.seeds
    header = {key: found[key] for key in HEADER}
    before = raw.setdefault(name, header)
    before["entry"]["label"] = result.label
    if changed := [key for key in HEADER if key != "versions" and before[key] != header[key]]:
        raise SystemExit(f"the {changed[0]} of {name} is not that of its other seeds; add --again")
    raw[f"{name}/{seed}"] = [
        {
            key: float(f"{run[key]:.5g}") if isinstance(run[key], float) else run[key]
            for key in OF_A_RUN
            if run.get(key) or key in OF_A_RUN[:5]
        }
        | ({"attempts": run["attempts"]} if run["attempts"] > 1 else {})
        for run in found["runs"]
    ]


def stored(raw: dict[str, Any]) -> dict[str, qgym.Benchmark]:
    """The entries that have a seed, best first."""
    found = {}
    for name in ENTRIES.keys() & raw.keys():
        seeds = sorted(int(key.split("/")[1]) for key in raw if key.startswith(f"{name}/"))
        runs = [{**run, "seed": seed} for seed in seeds for run in raw[f"{name}/{seed}"]]
        entry = {**raw[name]["entry"], "label": ENTRIES[name].label}
        whole = {**raw[name], "entry": entry, "status": "complete", "seeds": seeds, "runs": runs}
        found[name] = qgym.Benchmark(whole)
    return dict(sorted(found.items(), key=lambda item: (item[1].iqm, item[0])))


def percent(gap: float) -> str:
    return f"{gap:z.1%}" if math.isfinite(gap) else "infinite"


def short_table(results: dict[str, qgym.Benchmark]) -> str:
    rows = [
        [
            result.label,
            result.help,
            percent(result.iqm),
            " to ".join(map(percent, result.interval or ())),
            str(sum(math.isinf(gap) for gaps in result.gaps.values() for gap in gaps)),
            str(len(result.seeds)),
        ]
        for name, result in results.items()
        if ENTRIES[name].in_readme
    ]
    if not rows:
        return "\n"
    baseline = next(iter(results.values())).as_dict()["summary"]["baseline_iqm"]
    rows.append(["*best tuned heuristic*", "", percent(baseline), "", "", ""])
    header = ["entry", "help", "IQM gap", "95% interval", "unstable or failed runs", "seeds"]
    table = [header, ["---"] * 2 + ["--:"] * 4, *rows]
    return "\n" + "".join(f"| {' | '.join(row)} |\n" for row in table) + "\n"


def page(results: dict[str, qgym.Benchmark], raw: dict[str, Any]) -> str:
    tables = "No entry has been run.\n"
    if results:
        first, *others = results.values()
        about = raw[next(iter(results))]
        versions = ", ".join(f"{name} {number}" for name, number in about["versions"].items())
        tables = f"""\
Each run has a budget of {about["budget"]:,} steps. The best entry ran with {versions}.
[Performance](performance.md) names the machine. The seconds are wall-clock time, so they include
any wait for a core.

![The share of each entry's runs that are within a gap](figures/leaderboard.png)

{first.table(*others, format="markdown")}"""
    ran = any(name.startswith("sb3_") for name in results)
    recipe = f"\n```python\n{RECIPES.read_text('utf-8')}```\n" if ran else ""
    return f"""\
# Leaderboard

`python experiments/leaderboard.py` writes this page. It runs each entry with
[`qgym.bench`](bench.md), which explains every figure. A *gap* is how far a policy's long-run cost
is above the task's optimum. The *IQM* is the interquartile mean of the gaps of all runs.

- **From scratch** is `warm_start=false`. Except for `lspi`, such an agent still hands over to a
  heuristic in states that it rarely met.
- **From a heuristic** starts from the task's best tuned heuristic.
- **`ppo` with our critic** is qgym's [agent](agents.md#ppo-a2c-and-dqn). Its rewards come from
  [a critic](critic.md) that uses the model.
- **SB3** entries are the unmodified algorithms of Stable-Baselines3, with
  [the recipe](#the-recipe). They have no help.

The runs below were scored by version 1.0.0. It does not look for metastability, and calls a
simulated policy unstable on less evidence than [the present test](bench.md#scoring) needs.

## Results

{tables}
## The recipe

Each SB3 entry is a function in `examples/sb3_recipes.py`, and runs as in
`qgym bench agent=examples/sb3_recipes.py:maskable_ppo help=samples`.
{recipe}"""


def write(path: Path, text: str) -> None:
    draft = path.with_suffix(".tmp")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def publish(raw: dict[str, Any], docs: Path, readme: Path) -> None:
    results = stored(raw)
    write(docs / "leaderboard.md", page(results, raw))
    text = (ROOT / "README.md").read_text("utf-8")
    write(readme, MARKED.sub(lambda found: found[1] + short_table(results) + found[2], text))
    if results:
        first, *others = results.values()
        (docs / "figures").mkdir(exist_ok=True)
        first.figure(*others).savefig(docs / "figures" / "leaderboard.png", dpi=130)


def main() -> None:
    study = Study(
        __file__,
        __doc__,
        entries={"nargs": "*", "choices": list(ENTRIES)},
        seeds={"nargs": "+", "type": int},
        suite={"default": "core"},
        workers={"type": int, "default": os.cpu_count()},
        again={"action": "store_true"},
    )
    options = study.arguments
    suite, names, seeds, size = options.suite, list(ENTRIES), range(5), {}
    if study.quick:
        suite, names, seeds, options.workers = "smoke", ["afterstate_heuristic"], range(2), 1
        size = {"tasks": list(qgym.suite(suite))[:1], "steps": 10_000}
    names, seeds = names if options.entries is None else options.entries, options.seeds or seeds
    folder = study.folder / ("quick" if study.quick else suite)
    folder.mkdir(exist_ok=True)
    places = (ROOT / "experiments", ROOT / "docs", ROOT) if suite == "core" else (folder,) * 3
    raw_file, docs, readme = places[0] / "leaderboard.json", places[1], places[2] / "README.md"
    raw = json.loads(raw_file.read_text()) if raw_file.exists() else {}
    for name in names if options.again else ():
        raw = {key: value for key, value in raw.items() if key.split("/")[0] != name}
        shutil.rmtree(folder / name, ignore_errors=True)
    # Joblib keeps its workers from call to call, so each imports torch once.
    launcher = {"name": "joblib", "n_jobs": options.workers} if options.workers > 1 else "basic"
    began = time.perf_counter()
    try:
        for seed, name in ((seed, name) for seed in seeds for name in names):
            runs, (label, agent, declared, _) = raw.get(f"{name}/{seed}"), ENTRIES[name]
            if runs and all(run["status"] != "failed" for run in runs):
                continue
            where = {"out": folder / name, "launcher": launcher, **size}
            result = qgym.bench(agent, suite, seeds=[seed], help=declared, label=label, **where)
            keep(raw, name, result)
            lines = (f"{json.dumps(key)}: {json.dumps(raw[key])}" for key in sorted(raw))
            write(raw_file, "{\n" + ",\n".join(lines) + "\n}\n")
            gaps = " ".join(percent(gaps[0]) for gaps in result.gaps.values())
            clock = time.perf_counter() - began
            print(
                f"at {clock:.0f} s  {name}/{seed}: IQM {percent(result.iqm)} ({gaps})", flush=True
            )
            for run in (run for run in result.runs if "error" in run):
                print(f"  {run['task']} {run['status']}: {run['error']}", flush=True)
    finally:
        publish(raw, docs, readme)


if __name__ == "__main__":
    main()
