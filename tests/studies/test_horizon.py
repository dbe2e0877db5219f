"""Scoring from empty over a finite horizon, against transients that are known."""

import json

import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_covers

import qgym
from qgym.cli import main

ONE_SERVER = {"name": "network", "arrival_rates": 0.9, "service_rates": [[1]]}


def mean_jobs_of_m_m_1(arrival_rate, horizon):
    """The time average from empty, by the exponential of the generator with a column of costs."""
    moves = arrival_rate * np.eye(100, k=1) + np.eye(100, k=-1)
    generator = np.pad(moves - np.diag(moves.sum(axis=1)), (0, 1))
    generator[:100, 100] = np.arange(100)
    return expm(generator * horizon)[0, 100] / horizon


def test_a_network_stops_exactly_at_its_time():
    row = qgym.evaluate(ONE_SERVER, "cmu", horizon=4, replications=4000)
    assert not row.exact
    assert row.notes == ["from empty to time 4, the mean of 4000 runs"]
    assert_covers(row.cost, row.half_width, mean_jobs_of_m_m_1(0.9, 4))


def test_runs_of_so_many_events_each_count_the_same():
    # The queue is empty for a time of rate 0.9, and then holds one job for a time of rate 1.9.
    empty, busy = np.random.default_rng(0).exponential([[1 / 0.9], [1 / 1.9]], (2, 10**6))
    row = qgym.evaluate(ONE_SERVER, "cmu", horizon_events=2, replications=4000)
    assert_covers(row.cost, row.half_width, (busy / (empty + busy)).mean())
    assert abs(row.cost - busy.sum() / (empty + busy).sum()) > 3 * row.half_width


@pytest.mark.parametrize("policy", ["cmu", lambda obs, mask: mask.argmax()])
def test_a_markov_system_stops_exactly_at_its_time(policy):
    # Class 1 has priority, and so is an M/M/1 queue.
    env = {"name": "criss_cross", "arrival_rate": 0.3, "service_rates": [1, 0.9]}
    row = qgym.evaluate(env, policy, horizon=3, replications=2000)
    found = row.metrics["mean_jobs_1"], row.metric_half_widths["mean_jobs_1"]
    assert_covers(*found, mean_jobs_of_m_m_1(0.3, 3))


def test_a_slotted_system_plays_whole_slots():
    class Counter(qgym.MarkovSystem):
        slotted = True
        variables = (qgym.Variable("count"),)
        events = ("arrival",)
        actions = ("wait",)

        def rates(s, p, out):
            out[0] = 0.4

        def fire(s, event, p, tally):
            s[0] += 1
            tally[0] += 1.0
            return False

        def act(s, action, p, tally):
            return False

        def accrue(s, p, dt, tally):
            tally[0] += dt * s[0]

    row = qgym.evaluate(Counter(), lambda obs: 0, horizon=3, replications=3000)
    assert_covers(row.cost, row.half_width, 0.4 + 0.4 * (0 + 1 + 2) / 3)


def test_a_job_level_system_counts_the_jobs_that_came():
    env = {"name": "dispatch", "servers": 1, "load": 0.9}
    row = qgym.evaluate(env, "lwl", horizon=20, replications=1000)
    # A job that comes at time t stays for one service more than there are jobs then.
    assert_covers(row.cost, row.half_width, 1 + mean_jobs_of_m_m_1(0.9, 20))


def test_a_comparison_is_paired_and_scores_what_is_unstable_in_the_long_run():
    env = {"name": "n_model", "load": 0.95}
    policies = ["cmu", {"name": "threshold", "threshold": "best"}]
    unstable, tuned = qgym.compare(env, policies, horizon=50, replications=200)
    assert "its long-run cost is infinite" in unstable.notes
    # The long run needs a high threshold, and a short one does not.
    assert qgym.make_policy("threshold", env, **tuned.options).stable is False
    worse = max(unstable, tuned, key=lambda row: row.cost)
    assert worse.excess_half_width < worse.half_width / 2


def test_the_long_run_optimum_is_simulated_and_gives_no_gaps():
    rows = qgym.compare("network", ["optimal", "cmu"], horizon=10, replications=100)
    assert [(row.exact, row.gap, row.lower) for row in rows] == [(False, None, None)] * 2
    assert rows[0].cost < 0.8 * qgym.solve("network").cost


def test_the_command_line_takes_a_horizon_and_stores_none_without_one(tmp_path, capsys):
    def stored(folder, *keys):
        words = ["evaluate", "env=network", "policy=cmu", "plot=false", "format=json"]
        assert main([*words, f"out={tmp_path / folder}", *keys]) == 0
        return json.loads(capsys.readouterr().out)

    short = stored("short", "horizon_events=1e2")
    assert short["results"][0]["cost"] == qgym.evaluate("network", "cmu", horizon_events=100).cost
    assert short["config"]["horizon_events"] == 100
    assert [stored("long")["config"][key] for key in ("horizon", "horizon_events")] == [None, None]


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("criss_cross", {"horizon_events": 10}, "is for env=network"),
        ("network", {"horizon": 1, "horizon_events": 10}, "not both"),
        ("network", {"horizon": 0}, "horizon must be positive"),
        ("network", {"horizon": 1, "method": "exact"}, "only be simulated"),
        ("network", {"horizon": 1, "solver": {"discount": 0.1}}, "discount or a horizon"),
    ],
)
def test_a_horizon_that_cannot_be_met_is_refused(env, options, message):
    with pytest.raises(ValueError, match=message):
        qgym.evaluate(env, "cmu", **options)
