import pytest
from system_facts import SLEEP_RATES, Facts

import qgym
from qgym.solvers.exact import evaluate_exactly


def test_the_papers_strategy_matches_independent_values():
    found = evaluate_exactly(qgym.make_policy("n_policy", "clustered_sleep", threshold=5))
    expected = {"mean_jobs": 36.0338, "mean_asleep": 9.41832, "energy_saving": 2.99090}
    assert {key: found.metrics[key] for key in expected} == pytest.approx(expected, rel=2e-6)
    # As printed, E2 charges a migration in every state with up to c + d jobs and a spare awake.
    jobs, awake, _ = found.space.states.T
    charged = 40 * 0.2 * found.occupancy[(jobs > 40) & (jobs <= 50) & (awake > 0)].sum()
    printed = found.metrics["energy_saving"] + 0.5 * (found.metrics["migration_rate"] - charged)
    assert printed == pytest.approx(2.61236, rel=2e-6)


def test_equal_speeds_always_on_make_an_mm2_queue():
    servers = {"base_servers": 1, "spare_servers": 1, "base_rate": 1, "spare_rate": 1}
    system = qgym.make_system("clustered_sleep", arrival_rate=1.6, **servers)
    sojourn = 1 / (1 - 0.8**2)
    assert qgym.evaluate(system, "always_on").metrics["mean_sojourn"] == pytest.approx(sojourn)
    assert system.theory()[-1].value == pytest.approx(sojourn)


def test_a_reserve_lies_between_sleeping_at_once_and_never():
    policies = [{"name": "reserve", "idle": idle} for idle in (0, 3, 50)]
    costs = [row.cost for row in qgym.compare("clustered_sleep", policies)]
    ends = [row.cost for row in qgym.compare("clustered_sleep", ["sleep_at_once", "always_on"])]
    assert costs[::2] == pytest.approx(ends)
    assert costs[0] < costs[1] < costs[2]


def test_29_of_the_50_vms_may_be_spares_and_no_more():
    system = qgym.make_system("clustered_sleep", base_servers=21, spare_servers=29)
    assert qgym.evaluate(system, "n_policy").metrics["throughput"] == pytest.approx(7)
    with pytest.raises(ValueError, match=r"stability needs arrival_rate < .* 7 is not below 7"):
        qgym.make_system("clustered_sleep", base_servers=20, spare_servers=30)


FACTS = {
    "clustered_sleep": Facts(
        {
            "base_servers": 2,
            "spare_servers": 4,
            "arrival_rate": 0.6,
            "spare_rate": 0.2,
            "wake_energy": 1,
        },
        f"arrival_rate base_rate spare_rate sleep_rate {SLEEP_RATES}",
        "",
        lambda m: (0.6, m["throughput"]),
        lambda m: [(6 * m["utilisation"], 0.6 / 0.2)],
    ),
}
