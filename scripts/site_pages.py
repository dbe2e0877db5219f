"""MkDocs hooks, which make a site of pages that are written to be read on GitHub.

The README is the home page. A file outside docs/ that a page links to gets a page that shows it.
The API reference and the list of systems follow from the package. Formulas become MathML, which
browsers draw without a script or a web font.
"""

import html
import importlib
import os
import pkgutil
import re
import runpy
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import qgym.theory

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
MOVED = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
MODULES = ["qgym", "qgym.workload", "qgym.agents"]
MODULES += [f"qgym.theory.{module.name}" for module in pkgutil.iter_modules(qgym.theory.__path__)]
# Code comes first, so that what only looks like a link inside it is passed over.
LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\(([^)#:\s]+)(#[^)]*)?\)", re.MULTILINE | re.DOTALL)
FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def address_of(path: Path) -> str:
    """Where a file of the repository stands among the site's pages."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return MOVED.get(path) or f"source/{path.relative_to(ROOT).as_posix()}.md"


def text_of(path: Path) -> str:
    """A page, or a page that shows this file or folder."""
    if path.suffix == ".md":
        return path.read_text("utf-8")
    head = f"---\nsearch:\n  exclude: true\n---\n# {path.relative_to(ROOT).as_posix()}\n\n"
    if path.is_dir():
        names = sorted(p.name for p in path.iterdir() if not p.name.startswith((".", "__")))
        return head + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in names)
    try:
        return f"{head}````{path.suffix[1:] or 'text'}\n{path.read_text('utf-8')}\n````\n"
    except UnicodeDecodeError:
        return head + "This file is not text. It is in the repository.\n"


def relinked(path: Path, wanted: list[Path]) -> str:
    """The page's text with the site's links. The files outside docs/ join `wanted`."""

    def link(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        target = (path.parent / found[1]).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            raise PluginError(f"{path.relative_to(ROOT)} links to {found[1]}, which is missing")
        if not target.is_relative_to(DOCS) and target not in wanted:
            wanted.append(target)
        address = os.path.relpath(address_of(target), Path(address_of(path)).parent)
        return f"]({Path(address).as_posix()}{found[2] or ''})"

    return LINK.sub(link, text_of(path))


def reference(name: str) -> str:
    module = importlib.import_module(name)
    members = sorted(module.__all__, key=lambda m: (m[0].isupper(), m))
    entries = "".join(f"::: {name}.{member}\n\n" for member in members)
    about = "" if name == "qgym" else module.__doc__
    return f"# {name}\n\n{about}\n\n{entries}"


def systems() -> list[object]:
    """The section on systems: each family in the registry's order, then any other page."""
    tables = runpy.run_path(str(ROOT / "scripts" / "generate.py"))
    others = {page.stem for page in (DOCS / "systems").glob("*.md")} - {"README"}
    section: list[object] = ["systems/README.md"]
    for family, names in tables["families"]().items():
        shared = [{"Overview": f"systems/{family}.md"}] if family in others - {*names} else []
        pages = [{name: f"systems/{name}.md"} for name in names if name in others]
        section.append({tables["heading_of"](family): shared + pages})
        others -= {family, *names}
    return section + [f"systems/{name}.md" for name in sorted(others)]


def on_config(config):
    sections = {title: pages for entry in config.nav for title, pages in entry.items()}
    sections["Systems"] += systems()
    sections["API"] += [{name: f"reference/{name}.md"} for name in MODULES]
    listed = [page for pages in sections.values() if isinstance(pages, list) for page in pages]
    for title, pattern in (("Guides", "*.md"), ("Tutorials", "tutorials/*.md")):
        found = map(address_of, sorted(DOCS.glob(pattern)))
        sections[title] += [page for page in found if page not in listed]


def on_files(files, config):
    wanted = list(MOVED)
    for file in files.documentation_pages():
        file.content_string = relinked(DOCS / file.src_uri, wanted)
    # This list grows as its pages are read.
    for path in wanted:
        files.append(File.generated(config, address_of(path), content=relinked(path, wanted)))
    for name in MODULES:
        files.append(File.generated(config, f"reference/{name}.md", content=reference(name)))


def on_page_content(content, page, **_):
    def drawn(found: re.Match[str]) -> str:
        # The converter lacks \arg, and leaves any command that it lacks as text.
        latex = re.sub(r"\\arg\b", r"\\operatorname{arg}\\,", html.unescape(found[3]))
        mathml = convert(latex, display="block" if found[2] == "div" else "inline")
        if left := re.search(r"\\[a-zA-Z]+", mathml):
            raise PluginError(f"{page.file.src_uri}: cannot draw {left[0]} in a formula")
        return found[1] + mathml + found[4]

    return FORMULA.sub(drawn, content)
