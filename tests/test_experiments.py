import ast
import importlib
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import qgym

FOLDER = Path(__file__).parents[1] / "experiments"
STUDIES = sorted(p.stem for p in FOLDER.glob("[a-z]*.py") if p.stem != "run_all")


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_in_quick_mode_and_leaves_its_files(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", ["run_all", "--quick", "--out", str(tmp_path), "--only", name])
    assert runpy.run_path(str(FOLDER / "run_all.py"))["main"]() == 0
    assert any(file.is_file() and file.stat().st_size for file in (tmp_path / name).rglob("*"))


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda path: path.name)
def test_a_study_uses_the_public_api_alone(script):
    nodes = list(ast.walk(ast.parse(script.read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    ours = [module for module in modules if module.startswith("qgym.")]
    assert [
        m for m in ours if m not in ("qgym.agents", "qgym.workload") and ".theory" not in m
    ] == []


@pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")
def test_intervals_cover_on_a_slice_of_the_coverage_study(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    converged, covered = [], []
    for draw_case in importlib.import_module("_known_answers").FAMILIES.values():
        for seed in range(4):
            env, policy, expected = draw_case(np.random.default_rng(seed))
            row = qgym.evaluate(env, policy, method="simulate", seed=seed, max_jobs=1_500_000)
            converged.append(row.converged)
            for name in expected if row.converged else ():
                value, width = row.get_estimate(name)
                covered.append(abs(value - expected[name]) <= width)
    # With about 14 converged runs, 95% coverage less 2.5 standard errors is 80%.
    assert np.mean(converged) >= 0.5 and np.mean(covered) >= 0.8
