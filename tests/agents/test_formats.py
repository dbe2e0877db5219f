"""Training runs in each released format still open. The samples are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qgym
from qgym.agents.checkpoints import migrated
from qgym.agents.sampling import Copies
from qgym.api.policies import as_system
from qgym.engine.system import COST, SPAN

FOLDER = Path(__file__).parent / "samples"
SAMPLES = sorted(path for path in FOLDER.iterdir() if path.is_dir())
# Two training copies of each system as format 1 held them, and where 30 more steps took them.
COPIES = dict(np.load(FOLDER / "copies_v1.npz"))
CONTINUED = json.loads(COPIES["about"].tobytes())


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_stored_policy_scores_as_it_did_and_its_checkpoint_resumes(sample, tmp_path):
    card = json.loads((sample / "policy" / "card.json").read_text())
    stored = qgym.evaluate(card["env"], sample, jobs=100_000)
    assert stored.cost == pytest.approx(card["score"]["cost"], rel=1e-6)
    start = qgym.evaluate(card["env"], card["heuristic"], jobs=100_000)
    assert stored.cost != pytest.approx(start.cost)

    run = shutil.copytree(sample, tmp_path / "run")
    settings = {**card["settings"], "steps": 2 * card["settings"]["steps"]}
    resumed = qgym.train(card["env"], card["agent"], out=run, resume=True, gap=False, **settings)
    before = (sample / "curve.csv").read_text().splitlines()
    assert (run / "curve.csv").read_text().splitlines()[: len(before)] == before
    assert resumed.details["curve"][-1]["steps"] == settings["steps"]


@pytest.mark.parametrize("number", range(len(CONTINUED)), ids=[c["env"]["name"] for c in CONTINUED])
def test_stored_states_carry_on_as_they_did_when_they_were_stored(number):
    expected = CONTINUED[number]
    system = as_system(expected["env"])
    copies = Copies(system, 2, 0, 0)
    stored = {name: COPIES[f"{number}:{name}"] for name in copies.state()}
    copies.restore(migrated(system, 1, stored))
    copies.totals[:] = 0
    actions = np.arange(len(system.actions))
    for step in range(30):
        copies.advance((copies.masks * (1 + (actions + step) % len(actions))).argmax(axis=1))
    np.testing.assert_allclose(copies.obs, expected["obs"], rtol=1e-12, atol=1e-12)
    assert copies.totals[0, COST] / copies.totals[0, SPAN] == pytest.approx(expected["cost"])
