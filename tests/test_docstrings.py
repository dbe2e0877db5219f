"""Every public function and class is typed, describes its parameters, and has an example."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

import gymnasium
import pytest

import qgym
import qgym.theory
from qgym.systems import REGISTRY

MODULES = ["qgym", "qgym.workload", "qgym.agents"]
MODULES += [f"qgym.theory.{module.name}" for module in pkgutil.iter_modules(qgym.theory.__path__)]
NAMES = [
    f"{module}.{name}"
    for module in MODULES
    for name in importlib.import_module(module).__all__
    if not name.isupper()
]


def parameters_of(thing):
    if isinstance(thing, type) and issubclass(thing, BaseException):
        return {}
    return inspect.signature(thing).parameters


@pytest.mark.parametrize("name", NAMES)
def test_each_parameter_is_typed_and_described(name):
    thing = pkgutil.resolve_name(name)
    parameters = parameters_of(thing)
    text = inspect.cleandoc(thing.__doc__)
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n)+)", text + "\n", re.MULTILINE)
    described = re.findall(r"^    \**(\w+): \S", "".join(sections), re.MULTILINE)
    assert set(parameters) <= set(described)
    if inspect.isfunction(thing):
        assert described == list(parameters)
        assert inspect.signature(thing).return_annotation not in (Any, "Any", inspect._empty)
    named = [p for p in parameters.values() if p.kind is not p.VAR_KEYWORD]
    assert [p.name for p in named if p.annotation in (Any, "Any", p.empty)] == []


@pytest.fixture
def registries_restored():
    before = dict(REGISTRY), dict(gymnasium.registry)
    yield
    for registry, entries in zip((REGISTRY, gymnasium.registry), before, strict=True):
        registry.clear()
        registry.update(entries)


@pytest.mark.parametrize("name", NAMES)
def test_each_example_runs(name, tmp_path, monkeypatch, registries_restored):
    monkeypatch.chdir(tmp_path)
    text, names = pkgutil.resolve_name(name).__doc__, {"qgym": qgym, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    report = []
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert tried
    assert not failed, "".join(report)


def test_type_checkers_see_every_lazy_name():
    tree = ast.parse(Path(qgym.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    seen = {alias.name: node.module for node in imports for alias in node.names}
    assert qgym._LAZY.items() <= seen.items()
    assert set(qgym.__all__) == {"make_system", "register", "suite", *qgym._LAZY}
