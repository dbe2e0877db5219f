"""Two commands on one output directory."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import qgym
from qgym.cli import main
from qgym.runs.jobs import Task

COMMAND = "evaluate env=routing policy=random out=runs/shared"


@pytest.mark.parametrize("stage", ["__init__", "begin", "_work"])
@pytest.mark.parametrize("other_arguments", ["", "env.load=0.3", "policy=misspelt"])
def test_concurrent_command_is_refused_and_deletes_nothing(
    shell, monkeypatch, stage, other_arguments
):
    original, exit_codes = getattr(Task, stage), []

    def run_other_command_first(*arguments):
        monkeypatch.setattr(Task, stage, original)
        with ThreadPoolExecutor(1) as pool:
            exit_codes.append(pool.submit(main, f"{COMMAND} {other_arguments}".split()).result())
        return original(*arguments)

    monkeypatch.setattr(Task, stage, run_other_command_first)
    outcome = shell(COMMAND)
    assert (outcome.code, exit_codes) == (0, [2])
    assert "in use by another qgym command" in outcome.err
    assert Path("runs/shared/config.yaml").is_file()
    assert json.loads(Path("runs/shared/results.json").read_text())["status"] == "complete"
    assert shell(COMMAND).code == 0


def test_bad_input_leaves_no_directory(shell):
    shell.refusal(f"{COMMAND} policy=misspelt")
    assert not Path("runs").exists()


def test_python_entry_points_respect_the_lock(tmp_path):
    options = {"suite": "smoke", "tasks": ["routing_fast_slow"], "seeds": 1, "out": tmp_path}

    def train_agent(env, seed, steps):
        with ThreadPoolExecutor(1) as pool:
            calls = [
                pool.submit(qgym.bench, train_agent, **options),
                pool.submit(qgym.train, "routing", "tabular", out=tmp_path),
            ]
        for call in calls:
            with pytest.raises(ValueError, match="in use"):
                call.result()
        return "jsq"

    assert qgym.bench(train_agent, **options).runs[0]["status"] == "scored"
