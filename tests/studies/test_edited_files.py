"""Users' files that are edited between two commands of one process."""

import json
import os
import py_compile
import sys
from pathlib import Path

import numpy as np
import pytest

from qgym.config.user_code import load_object

CHOICE = "from {0} import SERVER\n\ndef choose(obs):\n    return int(obs[0] > obs[1] + SERVER)\n"


@pytest.fixture(autouse=True)
def modules_of_this_test_alone(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def rewrite(path, text):
    """An edit that a .pyc file cannot notice: of the same size, within the same second."""
    py_compile.compile(path)
    before = path.stat()
    path.write_text(text)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("source", ["outer.py", "outer"])
def test_an_edit_at_any_depth_is_imported(tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    outer, inner = tmp_path / "outer.py", tmp_path / "parts" / "inner.py"
    inner.parent.mkdir()
    inner.write_text("A = 1")
    inner.with_name("middle.py").write_text("from .inner import A")
    outer.write_text("from parts import middle\ndef f(): return middle.A + 10")
    assert load_object(f"{source}:f") is load_object(f"{source}:f")
    assert load_object(f"{source}:f")() == 11
    rewrite(inner, "A = 2")
    assert load_object(f"{source}:f")() == 12
    rewrite(outer, outer.read_text().replace("10", "20"))
    assert load_object(f"{source}:f")() == 22


def test_each_file_imports_its_own_neighbour(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "neighbour.py").write_text(f"NAME = '{name}'")
        (tmp_path / name / "main.py").write_text(
            "def f():\n import neighbour\n return neighbour.NAME"
        )
    assert [load_object(f"{tmp_path / name}/main.py:f")() for name in "aba"] == list("aba")


@pytest.mark.parametrize("source", ["slack.py", "slack"])
def test_rows_are_not_reused_after_an_imported_file_has_changed(shell, source):
    Path("slack.py").write_text(CHOICE.format("amount"))
    Path("amount.py").write_text("SERVER = 0")
    command = f"evaluate env=routing env.load=0.3 policy={source}:choose"
    first = shell.json(f"{command} out=run")["results"][0]["cost"]
    assert shell.json(f"{command} out=run")["results"][0]["cost"] == first
    rewrite(Path("amount.py"), "SERVER = 1")
    assert "amount.py changed" in shell.refusal(f"{command} out=run")
    assert shell.json(f"{command} out=other")["results"][0]["cost"] != first


def test_nor_after_data_that_the_code_imported_has_changed(shell):
    Path("slack.py").write_text(CHOICE.format("amount"))
    Path("amount.py").write_text("import numpy as np\nSERVER = np.load('amount.npy')")
    command = "evaluate env=routing env.load=0.3 policy=slack:choose out=run"
    np.save("amount.npy", 0)
    shell.json(command)
    np.save("amount.npy", 1)
    # As in a new process.
    del sys.modules["slack"], sys.modules["amount"]
    assert "slack:choose changed" in shell.refusal(command)


@pytest.mark.parametrize("source", ["slack.py", "slack"])
def test_a_run_that_recorded_only_the_named_file_resumes(shell, source):
    Path("slack.py").write_text(CHOICE.format("amount"))
    Path("amount.py").write_text("SERVER = 0")
    command = f"evaluate env=routing env.load=0.3 policy={source}:choose out=run"
    first, results = shell.json(command), Path("run/results.json")
    # As version 1.0.0 wrote it: a file's own fingerprint, and none for a module.
    released = {path: digest for path, digest in first["inputs"].items() if path.endswith(source)}
    assert len(released) == source.endswith(".py")
    results.write_text(json.dumps({**json.loads(results.read_text()), "inputs": released}))
    assert shell.json(command)["results"] == first["results"]
    if released:
        Path("slack.py").write_text(CHOICE.format("amount") + "# edited")
        assert "slack.py changed" in shell.refusal(command)


def test_a_run_from_before_a_baseline_was_added_resumes_with_each_row_once(shell):
    agent = "agents=[tabular] agent.steps=2000 agent.heuristic=jsq agent.validation_jobs=2000"
    command = f"compare env=routing env.load=0.3 {agent} jobs=20000 plot=false maps=false out=run"
    whole, results = shell.json(command), Path("run/results.json")
    older = [row for row in whole["results"] if row["policy"] != "jsq"]
    results.write_text(json.dumps({**whole, "results": older, "status": "interrupted"}))
    resumed = shell.json(command)
    costs = [sorted((r["policy"], r["cost"]) for r in run["results"]) for run in (whole, resumed)]
    assert costs[0] == costs[1] and resumed["agents"] == whole["agents"]
