"""Directories that version 1.0.0 wrote open, and resume with the commands that created them."""

import json
import shutil
from pathlib import Path

import pytest

from qgym.storage.migrations import restore_fixed_run_length
from qgym.storage.run_folder import load_results

SAMPLES = Path(__file__).parent / "samples" / "release_1_0_0"
TRACE = "env.trace.path=log.csv env.trace.time=time env.trace.size=size"
COMMANDS = {
    "compare": "compare env=dispatch policies=[lwl,rr]",
    "trace": f"compare env=dispatch {TRACE} policies=[lwl,rr]",
    "autoscale": "evaluate env=autoscale policy=fixed",
    "solve": "solve env.load=0.3 maps=false",
    "sweep": "evaluate -m env=dispatch policy=lwl env.load=0.3,0.5",
    "plan": "plan env=dispatch env.arrival_rate=1.5 policy=lwl vary=env.servers "
    "target={mean_wait:0.5}",
    "bench": "bench suite=smoke agent=tabular seeds=2 tasks=[routing_fast_slow] steps=4096",
}


@pytest.fixture(autouse=True)
def copy_samples(shell):
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)
    for path in (Path("trace/config.yaml"), Path("trace/results.json")):
        path.write_text(path.read_text().replace("SAMPLE_DIRECTORY", Path.cwd().as_posix()))


def run_original_command(shell, name):
    return shell.json(f"{COMMANDS[name]} plot=false out={name}")


@pytest.mark.parametrize("name", COMMANDS)
def test_finished_run_is_shown_without_recomputation(shell, name):
    expected = load_results(name)[["cost", "seconds"]]
    assert len(expected) > 0
    assert run_original_command(shell, name)["status"] == "complete"
    assert load_results(name)[["cost", "seconds"]].equals(expected)


@pytest.mark.parametrize("name", ["compare", "trace"])
def test_interrupted_run_resumes_with_its_fixed_length(shell, name):
    path = Path(name, "results.json")
    stored = json.loads(path.read_text())
    first, second = stored["results"]
    path.write_text(json.dumps({**stored, "status": "interrupted", "results": [first]}))
    resumed = run_original_command(shell, name)
    assert resumed["config"]["jobs"] == 1_000_000
    assert resumed["results"][0]["seconds"] == first["seconds"]
    assert resumed["results"][1]["cost"] == pytest.approx(second["cost"], rel=1e-9)
    # Resuming has rewritten config.yaml.
    assert run_original_command(shell, name)["results"] == resumed["results"]


def test_another_run_length_is_refused(shell):
    assert "jobs was 1000000" in shell.refusal(f"{COMMANDS['compare']} jobs=5000 out=compare")


@pytest.mark.parametrize(
    ("stored", "precision"),
    [
        ({"jobs": 5000}, None),
        ({"jobs": 1_000_000}, 0.01),
        ({"jobs": 1_000_000, "precision": None, "max_jobs": None}, None),
    ],
)
def test_only_the_former_default_length_is_restored(stored, precision):
    requested = {"jobs": None, "precision": precision, "max_jobs": None}
    assert restore_fixed_run_length(stored, requested) == requested
