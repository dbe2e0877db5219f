import numpy as np
import pytest
from support import assert_covers

import qgym


def test_the_order_and_the_paired_excess_follow_the_metric():
    env = {"name": "dispatch", "load": 0.5}
    best, worse = qgym.compare(env, ["random", "lwl"], rank_by="p99_sojourn", jobs=400_000)
    assert (best.policy, best.excess, worse.ranked_by) == ("lwl", 0, "min:p99_sojourn")
    # In M/M/2 at load 1/2, P(T > t) = exp(-t) (1 + t / 3), which is 0.01 at t = 5.666.
    assert_covers(worse.excess, worse.excess_half_width, 2 * np.log(100) - 5.666)
    assert worse.excess_half_width > 2 * worse.half_width


def test_tuning_follows_the_metric_in_either_direction():
    def timeout(rank_by):
        policy = {"name": "fixed", "timeout": "best"}
        env = {"name": "idle_timeout", "timeouts": [0.5, 2, 8]}
        return qgym.evaluate(env, policy, rank_by=rank_by, jobs=100_000).options["timeout"]

    assert (timeout("mean_sojourn"), timeout("sleep_fraction")) == (8, 0)
    assert (timeout("max:mean_sojourn"), timeout("min:sleep_fraction")) == (0, 8)


def test_exact_rows_have_an_excess(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,size\n0,9\n1,1\n3,1\n20,1\n")
    lwl, rr = qgym.compare({"name": "dispatch", "trace": path}, ["lwl", "rr"])
    assert (lwl.excess, rr.excess, rr.excess_half_width) == (0, pytest.approx(6 / 4), 0)
    rows = qgym.compare({"name": "routing", "load": 0.3}, ["jsq", "optimal"])
    assert [row.excess for row in rows] == [pytest.approx(rows[0].gap * rows[1].cost), 0]


@pytest.mark.parametrize(
    ("rank_by", "words"),
    [("p99", "metric for rank_by"), ("top:p99_sojourn", "min:<metric>"), ("max:cost", "lower")],
)
def test_a_bad_metric_is_refused_before_any_work(shell, rank_by, words):
    with pytest.raises(ValueError, match=words):
        qgym.compare("dispatch", rank_by=rank_by)
    assert words in shell.refusal(f"compare env=dispatch rank_by={rank_by}")
