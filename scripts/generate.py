"""Write what follows from the systems' own files: the tables of systems, and the pinned API.

A table stands between `<!-- table of FAMILY: COLUMN, COLUMN -->` and `<!-- end of table -->`.
The family is a folder of qgym/systems, or `all`. A system's cells come from the front matter of
its doc page, and its decision from its config.
"""

import os
import re
import runpy
from pathlib import Path

import yaml

from qgym.systems import REGISTRY

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "systems"
INDEX = FOLDER / "README.md"
TABLE = re.compile(r"(<!-- table of (\w+): (.*?) -->\n).*?(<!-- end of table -->)", re.DOTALL)


def families() -> dict[str, list[str]]:
    """The built-in systems of each family."""
    members: dict[str, list[str]] = {}
    for name, entry in REGISTRY.items():
        if found := re.match(r"qgym\.systems\.(\w+)", str(entry.model)):
            members.setdefault(found[1], []).append(name)
    return members


def heading_of(family: str) -> str:
    before, marker, _ = INDEX.read_text("utf-8").partition(f"<!-- table of {family}:")
    if not marker:
        raise SystemExit(f"{INDEX} needs a section with a table of the family '{family}'")
    return re.findall(r"^## (.*)", before, re.MULTILINE)[-1]


def cells_of(name: str, columns: list[str]) -> list[str]:
    page = FOLDER / f"{name}.md"
    if not page.exists():
        raise SystemExit(f"the system '{name}' needs the page {page}")
    front = re.match(r"---\n(.*?)\n---\n", page.read_text("utf-8"), re.DOTALL)
    cells = yaml.load(front[1], yaml.BaseLoader) if front else {}
    cells["decision"] = REGISTRY[name].decision or "none"
    if missing := [column for column in columns if column not in cells]:
        raise SystemExit(f"the front matter of {page} needs: {', '.join(missing)}")
    return [cells[column] for column in columns]


def table(page: Path, family: str, columns: list[str]) -> str:
    def link(target: Path) -> str:
        return Path(os.path.relpath(target, page.parent)).as_posix()

    rows = [["system", *columns], ["---"] * (1 + len(columns))]
    for group, names in families().items():
        if family == "all":
            heading = heading_of(group)
            anchor = heading.lower().replace(" ", "-")
            rows.append([f"**[{heading}]({link(INDEX)}#{anchor})**", *[""] * len(columns)])
        if family in ("all", group):
            rows += [[f"[{n}]({link(FOLDER / f'{n}.md')})", *cells_of(n, columns)] for n in names]
    return "\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows) + "\n"


def with_current_tables(page: Path) -> str:
    def rewritten(found: re.Match[str]) -> str:
        start, family, columns, end = found.groups()
        return start + table(page, family, columns.split(", ")) + end

    return TABLE.sub(rewritten, page.read_text("utf-8"))


def pages_with_tables() -> dict[Path, str]:
    """Each page that holds a table of systems, and the text that it should have."""
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    return {p: with_current_tables(p) for p in pages if TABLE.search(p.read_text("utf-8"))}


if __name__ == "__main__":
    for page, text in pages_with_tables().items():
        page.write_text(text, "utf-8")
    runpy.run_path(str(ROOT / "scripts" / "suite_files.py"), run_name="__main__")
    runpy.run_path(str(ROOT / "tests" / "test_api.py"), run_name="__main__")
