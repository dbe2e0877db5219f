"""A default run is long enough for its system, or says that it has not converged."""

import json
import math

import numba
import numpy as np
import pytest
from scipy import stats
from support import assert_covers

import qgym
from qgym.api.closed_forms import get_closed_forms
from qgym.api.estimates import summarise_output
from qgym.engine.run import Run
from qgym.engine.simulate import simulate

DAILY = {
    "name": "network",
    "arrival_rates": [[5], [15]],
    "durations": [57_600, 28_800],
    "service_rates": [[1]],
}
BURSTS = {"name": "markov_modulated", "rates": [1, 3], "switching": [[0, 1e-6], [1e-4, 0]]}
FAST_SERVICE = {"name": "autoscale", "arrival_rate": 10_000, "sizes": {"mean": 0.005}}
HEAVY_TRAFFIC = {"name": "dispatch", "load": 0.97}


class InfiniteServers(qgym.MarkovSystem):
    """M/M/infinity. If `failure_rate` is positive, a rare failure doubles the cost for a while."""

    arrival_rate: float = 20_000.0
    failure_rate: float = 0.0
    variables = (qgym.Variable("jobs"), qgym.Variable("failed", high=1))
    events = ("arrival", "departure", "switch")
    actions = ("serve",)

    def rates(s, p, out):
        out[0], out[1], out[2] = p.arrival_rate, s[0], p.failure_rate

    def fire(s, event, p, tally):
        s[0] += (event == 0) - (event == 1)
        s[1] ^= event == 2
        return event == 0

    def act(s, action, p, tally):
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * s[0] * (1 + s[1])


@numba.njit
def serve(obs):
    return 0


def fix_replicas(count):
    return {"name": "fixed", "replicas": count}


def compute_erlang_c(servers, load):
    blocked = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    return blocked / (1 - load / servers * (1 - blocked))


def evaluate_unconverged(env, policy, **run):
    with pytest.warns(qgym.ShortRunWarning, match="not converged"):
        row = qgym.evaluate(env, policy, **run)
    assert (row.converged, row.half_width) == (False, None)
    assert set(row.metric_half_widths.values()) <= {None}
    return row


def test_daily_schedule_is_scored_over_whole_days():
    row = qgym.evaluate({**DAILY, "pools": [100]}, "cmu", replications=4)
    assert row.details["cycles"] == 1
    assert_covers(row.cost, row.half_width, (5 * 2 + 15) / 3)


def test_plan_covers_the_peak_of_a_daily_schedule():
    found = qgym.plan(
        {**DAILY, "pools": [10]},
        "cmu",
        vary={"env.pools.0": [9, 16, 17]},
        target={"mean_sojourn": 1.2},
        replications=4,
    )
    assert (found.plan, found.met) == ({"env.pools.0": 17}, True)


def test_rare_bursts_name_the_budget_that_they_need():
    env = {"name": "autoscale", "arrival_rate": 8, "arrivals": BURSTS}
    row = evaluate_unconverged(env, fix_replicas(12), seed=3, max_jobs=2_000_000)
    # Fifty bursts, at one in a million jobs, and a fifth more for the warm-up.
    assert row.details["required_jobs"] >= 60_000_000
    assert "rarest modulating phase" in row.notes[-1] and "max_jobs=" in row.notes[-1]


def test_rare_phase_of_a_declared_system_is_a_time_scale():
    system = InfiniteServers(arrival_rate=5, failure_rate=1e-9)
    row = evaluate_unconverged(system, serve, method="simulate")
    assert row.details["required_jobs"] > 50 * 5e9


def test_modulated_arrivals_start_in_their_stationary_phase():
    # The phases outlast the horizon, so a run from the first one would see a rate of 0.25.
    arrivals = {"name": "markov_modulated", "rates": [1, 5], "switching": [[0, 3e-6], [1e-6, 0]]}
    env = {"name": "autoscale", "arrival_rate": 1, "arrivals": arrivals}
    row = qgym.evaluate(env, fix_replicas(20), horizon=1500, replications=400)
    assert_covers(*row.get_estimate("throughput"), 1.0)


def test_rare_lateness_has_its_closed_form():
    env = {"name": "autoscale", "arrival_rate": 9.5}
    row = qgym.evaluate(env, fix_replicas(10))
    assert row.get_estimate("late_fraction") == (
        pytest.approx(compute_erlang_c(10, 9.5) * math.exp(-10)),
        0.0,
    )
    found = qgym.plan(env, "fixed", vary="policy.replicas", target={"late_fraction": 1e-5})
    assert found.plan == {"policy.replicas": 11}


def test_unseen_event_has_an_upper_bound_that_covers():
    env, expected = {"name": "autoscale", "arrival_rate": 9.5}, 3.748e-5
    rows = [qgym.evaluate(env, fix_replicas(10), method="simulate", seed=s) for s in range(4)]
    estimates = [row.get_estimate("late_fraction") for row in rows]
    assert any(value == 0 for value, _ in estimates)
    assert all(abs(value - expected) <= width < 0.05 for value, width in estimates)


def test_plan_accepts_an_unseen_event_only_if_its_bound_meets_the_target():
    env = {"name": "autoscale", "arrival_rate": 8, "sizes": "deterministic"}
    options = {"vary": {"policy.replicas": [14]}, "max_jobs": 2_000_000}
    assert qgym.plan(env, "fixed", target={"late_fraction": 1e-3}, **options).met
    with pytest.warns(UserWarning):
        found = qgym.plan(env, "fixed", target={"late_fraction": 1e-9}, **options)
    assert not found.met and found.result.metrics["late_fraction"] == 0


def test_percentile_in_heavy_traffic_has_its_closed_form():
    row = qgym.evaluate({"name": "dispatch", "load": 0.99}, "lwl", max_jobs=1_000_000)
    assert row.converged and row.get_estimate("p99_sojourn") == (pytest.approx(230.5, abs=0.05), 0)


def test_percentile_intervals_cover_in_heavy_traffic():
    policy = qgym.make_policy("random", {"name": "dispatch", "load": 0.9, "servers": 1})
    covered = []
    for seed in range(150):
        row = summarise_output(policy, simulate(policy, Run(jobs=200_000, seed=seed)))
        value, width = row.get_estimate("p99_sojourn")
        covered.append(width is not None and abs(value - 10 * math.log(100)) <= width)
    # 95% less two standard errors.
    assert np.mean(covered) >= 0.914


def test_slow_fill_lengthens_the_run():
    row = qgym.evaluate(InfiniteServers(), serve, method="simulate")
    assert row.details["jobs"] > 1_000_000
    assert_covers(row.cost, row.half_width, 20_000)


def test_controller_at_a_high_rate_is_scored_after_its_windows():
    # The offered load is 50, and HPA's target is 80% with a tolerance of a tenth.
    hpa = qgym.evaluate(
        {**FAST_SERVICE, "initial_replicas": 100}, "hpa", replications=2, precision=0.5
    )
    assert 62 <= hpa.metrics["mean_replicas"] <= 66
    keda = qgym.evaluate(FAST_SERVICE, "keda", replications=2, jobs=16_000_000)
    assert keda.metrics["mean_replicas"] >= 50


def test_thousand_servers_have_their_closed_form():
    env = {"name": "routing", "service_rates": [1] * 1000, "load": 0.9}
    row = qgym.evaluate(env, "random", max_jobs=100_000, solver={"max_states": 1000})
    assert (row.cost, row.exact, row.converged) == (pytest.approx(9000), True, True)


def test_large_pool_starts_at_its_operating_point():
    env = {"name": "network", "arrival_rates": [50_000], "service_rates": [[1]], "pools": [60_000]}
    policy = qgym.make_policy("cmu", env)
    output = simulate(policy, Run(jobs=1000, replications=2, warmup=0))
    assert output.batch_costs == pytest.approx(50_000, rel=0.01)


def test_automatic_run_reaches_its_precision_and_equals_the_fixed_run():
    row = qgym.evaluate("dispatch", "jsq", precision=0.01)
    assert row.half_width <= 0.01 * row.cost and row.details["jobs"] > 1_000_000
    fixed = qgym.evaluate("dispatch", "jsq", jobs=row.details["jobs"], threads=1)
    assert (fixed.cost, fixed.half_width) == (row.cost, row.half_width)


def test_ranked_metric_reaches_the_precision_too():
    row = qgym.evaluate("dispatch", "jsq", precision=0.025, rank_by="p99_sojourn")
    value, width = row.get_estimate("p99_sojourn")
    assert width <= 0.025 * value and row.details["jobs"] > 1_000_000


def test_named_budget_lets_the_run_converge():
    row = evaluate_unconverged("dispatch", "jsq", precision=0.01, max_jobs=600_000)
    assert row.details["jobs"] <= 500_000
    budget = 2 * row.details["required_jobs"]
    assert qgym.evaluate("dispatch", "jsq", precision=0.01, max_jobs=budget).converged


def test_contenders_end_at_one_length_and_stay_paired():
    rows = qgym.compare(HEAVY_TRAFFIC, ["jsq", "lwl"])
    assert rows[0].details["jobs"] == rows[1].details["jobs"] > 1_000_000
    assert 0 < rows[0].excess_half_width < rows[0].half_width / 4


def test_unconverged_row_has_no_gap_in_any_output(shell, tmp_path):
    line = "compare policies=[optimal,sed] method=simulate jobs=10000"
    text = shell(f"{line} out={tmp_path / 'run'}").out
    assert "(not converged)" in text and "jobs left unset" in text
    _, row = json.loads((tmp_path / "run" / "results.json").read_text())["results"]
    assert row["converged"] is False
    assert row["half_width"] is row["gap"] is row["excess"] is None
    assert qgym.load_results(tmp_path / "run").converged.tolist() == [True, False]
    shell(f"report {tmp_path / 'run'}")
    page = next((tmp_path / "run").rglob("*.html")).read_text()
    assert "(not converged)" in page and "Best after the optimum" not in page


def test_plan_does_not_accept_a_run_that_has_not_converged():
    env = {"name": "autoscale", "arrival_rate": 8, "arrivals": BURSTS}
    options = {"vary": {"policy.replicas": [12]}, "target": {"mean_wait": 5}, "seed": 3}
    with pytest.warns(UserWarning):
        found = qgym.plan(env, "fixed", max_jobs=500_000, **options)
    assert not found.met and not found.result.converged


@pytest.mark.parametrize(
    "options", [{"precision": 0}, {"precision": 5}, {"jobs": 9, "max_jobs": 8}]
)
def test_bad_run_length_options_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        qgym.evaluate("dispatch", "jsq", **options)


def test_run_ends_when_its_budget_has_no_room_for_another_cycle():
    arrivals = {"name": "periodic", "profile": [3, 4], "period": 20_000}
    env = {"name": "dispatch", "arrival_rate": 1, "arrivals": arrivals}
    row = evaluate_unconverged(env, "jsq", precision=0.008, max_jobs=900_000)
    assert row.details["cycles"] == 1


def test_subclass_does_not_inherit_a_closed_form():
    class Mine(type(qgym.make_system("routing"))):
        pass

    assert not get_closed_forms(qgym.make_policy("random", Mine()))
    assert get_closed_forms(qgym.make_policy("random", "routing"))["cost"].value == pytest.approx(
        18
    )


def test_short_cycle_with_an_overloaded_peak_converges_at_once():
    # Each replication is read at a point of the cycle of its own, which is no correlation.
    arrivals = {"name": "periodic", "profile": [0.3, 0.84, 1.38, 0.84], "period": 42}
    env = {"name": "autoscale", "arrival_rate": 13.4, "arrivals": arrivals}
    assert qgym.evaluate(env, fix_replicas(16), jobs=300_000).converged
