"""What each row says that its policy must know."""

import csv
import io

import numpy as np
import pytest
from support import CONTROLLED, short_run

import qgym
from qgym.cli import catalog
from qgym.engine.baselines import baseline, baselines_of
from qgym.engine.information import NOTHING, QUEUE_LENGTHS
from qgym.engine.probing import sample_rows
from qgym.storage import run_folder

LABELLED = ["routing", "dispatch", "deadline", "periodic_dispatch", "appointments"]
# The entries of the observation that a level rules out.
UNKNOWN = {NOTHING: ("jobs", "backlog", "size"), QUEUE_LENGTHS: ("backlog", "size")}


@pytest.mark.parametrize("name", LABELLED)
def test_a_baseline_acts_alike_whatever_it_claims_not_to_need(name):
    system = qgym.make_system(name)
    obs = np.vstack([rows for rows, _ in sample_rows(system)])
    claims = [b for b in baselines_of(system).values() if b.is_shown(system) and b.needs in UNKNOWN]
    assert claims
    for each in claims:
        hidden = [variable.name.startswith(UNKNOWN[each.needs]) for variable in system.observed]
        seen, blinded = (
            each.build(system, {}).predict(x)[0] for x in (obs, np.where(hidden, 1, obs))
        )
        np.testing.assert_array_equal(seen, blinded, each.name)


@pytest.mark.parametrize("name", CONTROLLED)
def test_a_system_labels_all_its_baselines_or_none(name):
    system = qgym.make_system(name)
    assert {b.needs is not None for b in baselines_of(system).values()} == {
        hasattr(system, "reveals")
    }


def test_a_policy_that_is_not_a_baseline_may_need_all_that_it_is_shown():
    def jsq(obs):
        return int(obs[1] < obs[0])

    rows = qgym.compare("routing", {"a": "random", "b": "jsq", "c": jsq, "d": "optimal"})
    assert [row.needs for row in rows] == ["nothing", "queue lengths"] + 2 * [
        "at most queue lengths"
    ]
    assert "at most queue lengths" in repr(rows)
    assert short_run("dispatch", jsq, jobs=100).needs == "at most job sizes"
    assert short_run("dispatch", qgym.make_policy("rr", "dispatch")).needs == "nothing"
    assert qgym.evaluate("capacity", "fixed").needs is None


def test_an_option_can_change_what_a_baseline_needs():
    assert qgym.make_policy("power_of_d", "dispatch").needs == "queue lengths"
    assert qgym.make_policy("power_of_d", "dispatch", by="backlog").needs == "job sizes"
    assert qgym.make_policy("static", "dispatch").needs == "nothing"


def test_it_is_stored_and_listed_and_older_rows_lack_it():
    row = qgym.evaluate("routing", "jsq").as_dict()
    document = {"config": {"env": {"name": "routing"}}, "point": {}, "findings": []}
    table = run_folder.as_csv([{**document, "results": [row]}])
    assert next(csv.DictReader(io.StringIO(table)))["needs"] == "queue lengths"
    assert run_folder.as_result(row).needs == row.pop("needs") == "queue lengths"
    assert run_folder.as_result(row).needs is None
    listed = {b["name"]: b["needs"] for b in catalog.details({"name": "dispatch"})[0]["policies"]}
    assert (listed["rr"], listed["lwl"]) == ("nothing", "job sizes")


def test_a_misspelt_level_is_refused_and_a_grid_may_still_be_called_needs():
    with pytest.raises(ValueError, match="did you mean 'job sizes'"):
        baseline(needs="job size")

    class Mine(type(qgym.make_system("routing"))):
        @baseline(needs=[1, 2])
        def mine(self, needs: int = 1):
            return self.jsq()

    assert baselines_of(Mine)["mine"].candidates(Mine(), "needs") == [1, 2]
