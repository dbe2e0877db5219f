"""Recompute each task's reference and best baseline, and show them beside the shipped ones.

A best known cost is that of `search`, or of the best baseline if that is lower. `--runs` reuses the
policies of other studies, and a task that has none there is trained.
"""

import json
import re
import warnings
from itertools import permutations
from pathlib import Path

import gymnasium
from _common import Study, get_half_width
from _search import trained

import qgym

DATA = Path(qgym.__file__).parent / "systems" / "suites.json"
SOURCES = {"exact": "policy iteration", "grid": "value iteration on a grid, then simulation"}
COSTS = ["reference_cost", "baseline_cost"]

study = Study(
    __file__,
    __doc__,
    tasks={"nargs": "+", "default": [], "help": "names of tasks or suites; all by default"},
    runs={"nargs": "+", "type": Path, "default": [], "help": "folders that hold runs of search"},
    seeds={"type": int, "default": 3, "help": "how many runs to train where there are none"},
    learnt={
        "action": "store_true",
        "help": "score only the runs of search, and keep the baselines",
    },
    write={"action": "store_true", "help": "replace the shipped figures; only before a release"},
)
# Some rivals are slow to settle. The two rows that are kept must come without a doubt.
warnings.simplefilter("ignore", qgym.ShortRunWarning)


def scoring(task):
    return {"jobs": task["reference_jobs"], "seed": task["seed"]}


def screening(task):
    """A choice is made on other random numbers than its score, which then stays unbiased."""
    return {"jobs": task["jobs"] // 8, "seed": task["seed"] + 1}


def left_out(env):
    """What `compare` does not try unasked: the other way to break ties, and static priorities."""
    if env["name"] == "periodic_dispatch":
        return [{"name": name, "ties": "last"} for name in ("jsq", "sed")]
    if env["name"] in ("criss_cross", "network") and not env.get("layout"):
        orders = permutations(range(1, 1 + len(env["holding_costs"])))
        return [{"name": "priority", "order": order} for order in orders]
    return []


def best_of(task, rows):
    """The cheapest of some screened rows, scored as the task scores a policy."""
    if failed := [f"{row.policy}: {row.error}" for row in rows if row.error]:
        raise RuntimeError("; ".join(failed))
    best = min(rows, key=lambda row: row.cost)
    if best.exact:
        return best
    row = qgym.evaluate(task["env"], best.controller, **scoring(task))
    if row.notes:
        raise RuntimeError(f"{row.policy}: {'; '.join(row.notes)}")
    return row


def searched(name, env):
    """The policies of `search` for these parameters."""
    system, found = qgym.make_system(env), []
    for folder in study.arguments.runs:
        for path in sorted(folder.glob("**/policy/card.json")):
            card = json.loads(path.read_text(encoding="utf-8"))
            if card["agent"] == "search" and qgym.make_system(card["env"]) == system:
                found.append(path.parent)
    return found or [trained(study, name, env, seed)[0] for seed in range(study.arguments.seeds)]


def figures(role, row):
    rounded = float(f"{row.cost:.8g}"), float(f"{get_half_width(row):.2g}")
    return dict(zip([f"{role}_cost", f"{role}_half_width"], rounded, strict=True))


def best_known(name, task):
    found = {f"reference_{key}": task[f"baseline_{key}"] for key in ("cost", "half_width")}
    source = "the best baseline"
    if policies := searched(name, task["env"]):
        rows = [qgym.evaluate(task["env"], policy, **screening(task)) for policy in policies]
        if (learnt := best_of(task, rows)).cost < task["baseline_cost"]:
            runs = "one run" if len(policies) == 1 else f"the best of {len(policies)} runs"
            found, source = figures("reference", learnt), f"`search`, {runs}"
    return {**found, "reference_kind": "best known", "source": source}


def measured(name, task):
    if study.arguments.learnt:
        return best_known(name, task) if task["reference_kind"] == "best known" else {}
    env = task["env"]
    rows = qgym.compare(env, **screening(task))
    rivals = [row for row in rows if row.kind == "policy" and row.policy != "ready"]
    rivals += [qgym.evaluate(env, policy, **screening(task)) for policy in left_out(env)]
    best = best_of(task, rivals)
    found = figures("baseline", best)
    found["baseline"] = {"name": best.policy, **best.as_dict()["options"]}
    optimum = next((row for row in rows if row.policy == "optimal"), None)
    if optimum is None:
        return found | best_known(name, task | found)
    found |= figures("reference", best_of(task, [optimum]))
    return {**found, "reference_kind": optimum.kind, "source": SOURCES[optimum.kind]}


def options(task):
    """The keywords of the task's id. The scales that an environment would work out are pinned."""
    name = task["env"]["name"].title().replace("_", "")
    wanted = {"scale_observations": True, "scale_rewards": True}
    env = gymnasium.make(
        f"qgym/{name}-v0", **task["env"], **wanted, reference_cost=task["reference_cost"]
    ).unwrapped
    scales = {"scale_observations": env.observation_scales, "scale_rewards": env.reward_scale}
    return {**scales, "steady_start": True}


def as_json(data):
    """With a line for each field of a task, so that a change is easy to read."""
    text = json.dumps(data, indent=1)
    text = re.sub(r"(?<=[\[{])\n {4,}|\n {3,}(?=[]}])", "", text)
    return re.sub(r"\n {4,}", " ", text) + "\n"


def chosen(data):
    asked = study.arguments.tasks or (["routing_fast_slow"] if study.quick else data["tasks"])
    return [
        task for name in asked for task in ([name] if name in data["tasks"] else qgym.suite(name))
    ]


data, table = json.loads(DATA.read_text(encoding="utf-8")), []
for name in chosen(data):
    task = data["tasks"][name]
    shipped = [task[key] for key in COSTS]
    task |= measured(name, task)
    task["options"] = options(task)
    gap = f"{task['baseline_cost'] / task['reference_cost'] - 1:.1%}"
    table.append([name, task["baseline"], gap, *(task[key] for key in COSTS), *shipped])
    print(*table[-1], sep=" | ", flush=True)
    if study.arguments.write:
        DATA.write_text(as_json(data), encoding="utf-8")
header = ["task", "best baseline", "its gap", "reference", "baseline"]
study.table("references", [*header, "shipped reference", "shipped baseline"], table)
