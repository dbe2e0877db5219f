import json
import math

import numpy as np
import pytest
from support import assert_covers

import qgym
from qgym.engine.baselines import baseline
from qgym.systems.dispatching.routing import Routing


def test_the_default_rows_carry_gaps_to_the_optimum():
    rows = {row.policy: row for row in qgym.compare("routing")}
    assert {"optimal", "random", "rr", "jsq", "sed", "fpi"} <= rows.keys()
    assert rows["jsq"].gap == pytest.approx(10.4439 / 9.77764 - 1, abs=1e-5)
    assert rows["sed"].cost == pytest.approx(9.89406, abs=5e-6)
    assert (rows["optimal"].gap, rows["rr"].gap) == (0, None)
    document = json.loads(json.dumps(rows["rr"].as_dict(), allow_nan=False))
    assert (document["cost"], document["stable"]) == (None, False)


def test_common_random_numbers_narrow_the_paired_interval():
    jsq, sed = qgym.compare("routing", ["jsq", "sed"], method="simulate")
    assert jsq.excess_half_width < jsq.half_width / 3
    assert_covers(jsq.excess, jsq.excess_half_width, 10.4439 - 10.2011)
    assert sed.excess == 0


def test_results_depend_on_the_seed_and_not_on_the_threads():
    def cost(**run):
        return qgym.evaluate("routing", "random", method="simulate", **run).cost

    assert cost(threads=1) == cost(threads=3) != cost(seed=1)


def test_too_short_a_run_warns():
    with pytest.warns(qgym.ShortRunWarning):
        result = qgym.evaluate(
            {"name": "routing", "load": 0.99}, "jsq", method="simulate", jobs=3e4
        )
    assert "too short" in result.notes[0]


def test_rows_get_distinct_labels():
    rows = qgym.compare("routing", ["sed", {"name": "sed", "ties": "last"}])
    assert [row.policy for row in rows] == ["sed", "sed(ties=last)"]
    assert qgym.compare("routing", {"mine": "jsq"})[0].policy == "mine"


def test_a_policy_can_be_tried_at_another_load():
    light = qgym.make_policy("jsq", {"name": "routing", "load": 0.5})
    assert qgym.evaluate("routing", light).cost == pytest.approx(10.4439, abs=5e-5)
    with pytest.raises(ValueError, match="other observations"):
        qgym.evaluate({"name": "routing", "service_rates": [1, 1, 1]}, light)


class Tunable(Routing):
    @baseline(fast=np.arange(1, 41), slow=np.arange(8, 20))
    def weighted(self, fast: float = 1, slow: float = 1):
        """A random split."""
        return self.random((fast, slow))


def test_tuning_finds_the_square_root_split():
    # The best split of M/M/1 queues leaves each a spare rate in proportion to its rate's root.
    spare = 2 / (math.sqrt(3) + 1)
    ratio = (3 - spare * math.sqrt(3)) / (1 - spare)
    policy = qgym.make_policy("weighted", Tunable(load=0.5), fast="best", slow=3)
    assert policy.options == {"fast": round(3 * ratio), "slow": 3}
    both = qgym.make_policy("weighted", Tunable(load=0.5), fast="best", slow="best")
    assert both.options == {"fast": 40, "slow": 8}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qgym.compare("ruting"), "did you mean 'routing'"),
        (lambda: qgym.evaluate("routing", "jqs"), "did you mean 'jsq'"),
        (lambda: qgym.evaluate("routing", "jsq", job=5), "did you mean 'jobs'"),
        (lambda: qgym.evaluate("routing", "jsq", jobs=0), "jobs must be 1 or more"),
        (lambda: qgym.make_policy("jsq", "routing", tie="last"), "did you mean 'ties'"),
        (lambda: qgym.make_policy("jsq", "routing", ties="best"), "tunable"),
        (lambda: qgym.solve("routing", tolerance=0), "tolerance must be"),
        (lambda: qgym.evaluate("routing", 3), "a policy is a name"),
    ],
)
def test_bad_calls_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bound_belongs_to_its_parameters():
    bound = qgym.make_policy("shared_srpt", "dispatch")
    assert qgym.evaluate("dispatch", bound, jobs=200_000).kind == "bound"
    with pytest.raises(ValueError, match="made for other parameters"):
        qgym.evaluate({"name": "dispatch", "load": 0.1}, bound)


def test_a_fixed_cut_is_noted():
    assert "at the edge" in qgym.evaluate("routing", lambda obs: 1, solver={"cut": 20}).notes[0]


def test_discounted_rows_are_all_finite_and_above_the_optimum():
    env = {"name": "routing", "service_rates": [1, 1], "load": 0.3}
    assert min(row.gap for row in qgym.compare(env, solver={"discount": 0.5})) > -1e-6
    overloading = {"name": "random", "split": [0, 1]}
    assert qgym.evaluate("routing", overloading, solver={"discount": 0.5}).cost < math.inf
