"""The docs' examples run, and their links lead somewhere.

Every Python block runs. In the tutorials the shell blocks run too, and a block that starts with a
comment naming a file is written to that file.
"""

import re
import runpy
import shlex
import sys
from pathlib import Path

import gymnasium
import pytest
from matplotlib import pyplot

from qgym.cli import main
from qgym.systems import REGISTRY

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("policies/*.md")])
BLOCK = re.compile(r"^```(python|sh|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# What a reference page's examples take for granted.
BEFORE = {"experiments.md": "compare -m env=routing env.load=0.5,0.7 policies=[jsq] out=runs/load"}


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.fixture
def new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    systems, ids = dict(REGISTRY), dict(gymnasium.registry)
    yield
    for registry, before in ((REGISTRY, systems), (gymnasium.registry, ids)):
        for key in registry.keys() - before.keys():
            del registry[key]
    for script in tmp_path.glob("*.py"):
        sys.modules.pop(script.stem, None)
    pyplot.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=name_of)
def test_the_examples_run(page, new_user):
    if page.name in BEFORE:
        assert main(shlex.split(BEFORE[page.name])) == 0
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\w+\.(?:py|yaml))\n", code):
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(compile(code, name_of(page), "exec"), names)
        elif language == "sh" and page.parent.name == "tutorials":
            for line in code.splitlines():
                assert main(shlex.split(line.removeprefix("qgym "))) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\(([^)#:]*)(?:#([^)]*))?\)", BLOCK.sub("", page.read_text())
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_tables_of_systems_are_current():
    pages = runpy.run_path(str(ROOT / "scripts" / "generate.py"))["pages_with_tables"]()
    assert ROOT / "README.md" in pages
    for page, text in pages.items():
        assert page.read_text() == text, "run scripts/generate.py"


@pytest.mark.parametrize("name", REGISTRY)
def test_every_system_has_a_page_that_names_its_parameters_and_baselines(name):
    import qgym
    from qgym.engine.baselines import baselines_of

    page = ROOT / "docs" / "systems" / f"{name}.md"
    # A family's shared page may hold some of them.
    linked = re.findall(r"\]\((\w+\.md)", text := page.read_text())
    text += "".join((page.parent / other).read_text() for other in linked)
    system = qgym.make_system(name)
    assert [
        word for word in [*system.values(), *baselines_of(system)] if f"`{word}" not in text
    ] == []
