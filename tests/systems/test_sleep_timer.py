import math

import pytest
from support import assert_covers
from system_facts import SLEEP_RATES, Facts

import qgym

# (arrival_rate, sleep_rate, threshold): sojourn, P(sleep), saving, and the saving by (9) as printed
CASES = [
    ((0.4, 0.5, 5), [6.85403, 0.293808, 4.45778], 3.24202),
    ((0.7, 1.0, 25), [9.58299, 0.255670, 3.49581], 0.630718),
]


@pytest.mark.parametrize(("point", "expected", "printed"), CASES)
def test_the_papers_strategy_matches_independent_values(point, expected, printed):
    arrival, sleep, threshold = point
    env = {"name": "sleep_timer", "arrival_rate": arrival, "sleep_rate": sleep}
    policy = {"name": "n_policy", "threshold": threshold}
    exact, simulated = (qgym.evaluate(env, policy, method=m) for m in ("exact", "simulate"))
    metrics = ["mean_sojourn", "sleep_fraction", "energy_saving"]
    for metric, value in zip(metrics, expected, strict=True):
        assert exact.metrics[metric] == pytest.approx(value, rel=2e-6)
        assert_covers(simulated.metrics[metric], simulated.metric_half_widths[metric], value)
    # As printed, the levels from 1 to N - 1 pay for a switch too. Each lasts one arrival's gap.
    below = (threshold - 1) * exact.metrics["wakeup_rate"] / arrival
    assert exact.metrics["energy_saving"] - 12 * sleep * below == pytest.approx(printed, rel=2e-6)


@pytest.mark.parametrize("servers", [1, 3, 20, 2000])
def test_the_closed_forms_match_the_chain(servers):
    system = qgym.make_system("sleep_timer", servers=servers, arrival_rate=0.14 * servers)
    rows = {
        name: qgym.evaluate(system, name, method="exact")
        for name in ["n_policy", "sleep_at_once", "always_on"]
    }
    for p in system.theory():
        values = {"cost": rows[p.policy].cost, **rows[p.policy].metrics}
        assert values[p.metric] == pytest.approx(p.value, rel=1e-5, abs=1e-7)


def test_one_server_that_wakes_at_once_has_the_classical_optimal_threshold():
    # Heyman's N-policy: the cost is the M/M/1 queue's, plus (N - 1) / 2, plus the wake-ups.
    powers = {"awake_power": 20, "sleep_power": 0, "listen_energy": 0, "wake_energy": 50}
    env = {"name": "sleep_timer", "servers": 1, "service_rate": 1, "sleep_rate": 1e4, **powers}
    best = min(0.4 / 0.6 + 0.4 * 20 + (n - 1) / 2 + 50 * 0.4 * 0.6 / n for n in range(1, 20))
    assert qgym.solve(env).cost == pytest.approx(best, rel=1e-4)


def test_the_optimum_is_a_hysteresis_and_pausing_jobs_is_what_saves():
    rows = {row.policy: row for row in qgym.compare("sleep_timer")}
    assert rows["hysteresis"].gap == pytest.approx(0, abs=1e-6)
    assert rows["hysteresis"].options["sleep_at"] > 0
    patient = qgym.solve({"name": "sleep_timer", "preemptive": False}).cost
    assert rows["optimal"].cost < patient < rows["n_policy"].cost


def test_the_tuned_threshold_is_the_best_of_all():
    costs = [
        qgym.evaluate("sleep_timer", {"name": "n_policy", "threshold": n}).cost
        for n in range(1, 40)
    ]
    tuned = qgym.make_policy("n_policy", "sleep_timer", threshold="best")
    assert tuned.options["threshold"] == 1 + costs.index(min(costs))


def test_never_waking_is_unstable():
    result = qgym.evaluate("sleep_timer", lambda obs: 0)
    assert (result.stable, result.cost) == (False, math.inf)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ({"arrival_rate": 5}, {}, r"stability needs load = .* but 1.25 is not below 1"),
        ({"delay_weight": 0}, {}, "delay_weight must be positive"),
        ({}, {"threshold": 0}, "threshold must be 1 or more"),
        ({}, {"sleep_at": 5}, "sleep_at must be below threshold"),
        ({"preemptive": False}, {"sleep_at": 1}, "unless preemptive"),
    ],
)
def test_bad_input_is_refused(parameters, options, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_policy("hysteresis", {"name": "sleep_timer", **parameters}, **options)


FACTS = {
    "sleep_timer": Facts(
        {"servers": 3, "arrival_rate": 0.3, "preemptive": False, "switch_weight": 2},
        f"arrival_rate service_rate sleep_rate delay_rate {SLEEP_RATES}",
        "",
        lambda m: (0.3, m["throughput"]),
        lambda m: [(3 * m["utilisation"], 0.3 / 0.2)],
        shapes=[{"preemptive": False}],
    ),
}
