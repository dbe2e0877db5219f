"""A row that fails does not abort a comparison."""

import json
import math
import re
from pathlib import Path

import pytest

import qgym
from qgym.solvers.direct import ConvergenceError
from qgym.solvers.exact import UnstableError

LIGHT = {"name": "routing", "load": 0.5}
MOODY = "compare env.load=0.5 policies=[optimal,mine.py:Moody,jsq] out=a"


def broken(obs):
    raise KeyError("no such thing")


def test_the_row_carries_its_error_and_the_others_go_on():
    optimum, failed, jsq = qgym.compare(LIGHT, ["optimal", broken, "jsq"])
    assert (failed.policy, failed.gap, failed.stable) == ("broken", None, True)
    assert "no such thing" in failed.error and math.isnan(failed.cost)
    assert optimum.error is None and jsq.gap > 0
    with pytest.raises(Exception, match="no such thing"):
        qgym.evaluate(LIGHT, broken)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ("jqs", "did you mean 'jsq'"),
        ({"name": "jsq", "tie": "last"}, "did you mean 'ties'"),
        ({"name": "jsq", "ties": "middle"}, "ties"),
        ({"name": "jsq", "ties": "best"}, "tunable"),
        ({"name": "random", "split": [1, 1, 1]}, "split"),
        ({"name": "optimal", "tolerance": 0}, "tolerance"),
        ("no/such/folder", "no saved policy"),
        (3, "a policy is a name"),
    ],
)
def test_bad_input_is_refused_before_any_work(policy, words):
    asked = []
    with pytest.raises(ValueError, match=words):
        qgym.compare(LIGHT, [asked.append, policy])
    assert not asked


@pytest.mark.parametrize("refusal", [qgym.TooLargeError, UnstableError, ConvergenceError])
def test_a_refused_optimum_is_explained_beside_the_other_rows(refusal, shell, monkeypatch):
    def refuse(*args, **options):
        raise refusal("out of reach")

    monkeypatch.setattr("qgym.solvers.exact.find_optimum", refuse)
    rows = qgym.compare(LIGHT)
    assert {row.details["no_optimum"] for row in rows} == {"out of reach"}
    assert all(row.error is None and row.policy != "optimal" for row in rows)
    code, out, _ = shell("compare env.load=0.5 out=null")
    assert code == 0 and "No optimum: out of reach" in out and "jsq" in out
    assert "out of reach" in qgym.compare(LIGHT, ["optimal", "jsq"])[0].error


def test_a_failed_row_is_shown_stored_reported_and_retried(shell):
    Path("crash").write_text("0.5")
    code, out, err = shell(MOODY)
    assert code == 1 and "row moody failed" in err and "out of sorts" in out
    assert Path("a/results.png").exists()
    page = Path(shell("report a").out.strip()).read_text()
    for text in (out, re.sub('base64,[^"]*', "", page)):
        assert "failed" in text and "unstable" not in text and "infinite" not in text
    frame = qgym.load_results("a")
    assert frame["cost"].isna().tolist() == frame["error"].notna().tolist() == [False, True, False]
    first = json.loads(Path("a/results.json").read_text())
    assert first["status"] == "failed"

    Path("crash").unlink()
    resumed = shell.json(MOODY)
    assert resumed["status"] == "complete" and "error" not in resumed
    assert resumed["results"][::2] == first["results"][::2]
    assert resumed["results"][1]["policy"] == "moody"
    assert resumed["results"][1]["cost"] == pytest.approx(first["results"][2]["cost"], rel=0.02)


def test_a_frontier_keeps_its_failed_points_apart():
    traced = qgym.frontier("sleep_timer", [broken, "always_on"], weights=[1, 2])
    assert [len(points) for points in traced.curves.values()] == [2]
    assert [point.weight for point in traced.failed] == [1, 2]
    json.dumps(traced.as_dict(), allow_nan=False)
    assert "broken" in traced.plot().axes[0].get_title()
