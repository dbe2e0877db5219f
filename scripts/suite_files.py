"""Write what follows from qgym/systems/suites.json: each task's preset, and the manual's tables.

A table stands between `<!-- tasks of SUITE -->` and `<!-- end of tasks -->`.
"""

import re
from pathlib import Path

from qgym.base.table import number
from qgym.config.files import as_yaml
from qgym.systems.suites import SuiteTask, load_suite, load_task, task_ids

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "suites.md"
TABLE = re.compile(r"(<!-- tasks of (\S+) -->\n).*?(<!-- end of tasks -->)", re.DOTALL)


def preset(task: SuiteTask) -> str:
    header = f"# {task.about}\n# A frozen task: scripts/generate.py writes this file.\n"
    return header + as_yaml(task.env)


def cells(task: SuiteTask) -> list[str]:
    system, baseline = task.env["name"], dict(task.baseline)
    rival = f"`{baseline.pop('name')}`"
    if options := [f"{key} {value}" for key, value in baseline.items() if value is not None]:
        rival += f" ({', '.join(options)})"
    return [
        f"`{task.name}`",
        f"[{system}](systems/{system}.md)",
        number(task.reference_cost, task.reference_half_width),
        task.source if task.reference_kind == "best known" else task.reference_kind,
        rival,
        number(task.baseline_cost, task.baseline_half_width),
        f"{task.baseline_cost / task.reference_cost - 1:.1%}",
    ]


def table(found: re.Match[str]) -> str:
    start, name, end = found.groups()
    header = ["task", "system", "reference", "source", "best baseline", "its cost", "its gap"]
    rows = [header, ["---"] * len(header), *map(cells, load_suite(name).tasks.values())]
    return start + "\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows) + "\n" + end


def files() -> dict[Path, str]:
    """Each file, and the text that it should have."""
    presets = {ROOT / "configs" / "env" / f"{n}.yaml": preset(load_task(n)) for n in task_ids()}
    return {**presets, PAGE: TABLE.sub(table, PAGE.read_text("utf-8"))}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, "utf-8")
