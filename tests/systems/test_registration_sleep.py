import gymnasium
import pytest
from system_facts import Facts

import qgym
from qgym.solvers.exact import evaluate_exactly


@pytest.mark.parametrize("policy", ["sleep_at_once", "n_policy"])
def test_the_papers_strategy_matches_independent_values(policy):
    found = evaluate_exactly(qgym.make_policy(policy, "registration_sleep"))
    expected = {
        "mean_jobs": 4.90064,
        "mean_wait": 0.400641,
        "mean_asleep": 5.5,
        "wakeup_rate": 0.683618,
        "registered_sojourn": 7.400641,
        "energy_saving": (7 - 0.5) * 5.5 - 6 * 0.683618,
    }
    assert {key: found.metrics[key] for key in expected} == pytest.approx(expected, rel=2e-6)
    # As printed, (8) counts only the jobs beyond the number of VMs.
    beyond = (found.space.states[:, 0] - 10).clip(0)
    assert found.occupancy @ beyond == pytest.approx(0.0366005, rel=2e-6)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_one_vm_is_an_mg1_queue_with_multiple_vacations(share):
    env = {"servers": 1, "arrival_rate": 0.1, "registration_probability": share}
    mean, square = 2 + 5 * share, 8 + share * (2 * 2 * 5 + 50)
    wait = 0.1 * square / (2 * (1 - 0.1 * mean)) + 1 / 0.5
    metrics = qgym.evaluate({"name": "registration_sleep", **env}, "sleep_at_once").metrics
    assert metrics["mean_wait"] == pytest.approx(wait, rel=1e-5)
    assert metrics["mean_power"] == pytest.approx(
        0.5 + 0.1 * mean * (5 + 4 * share - 0.5) + 6 * metrics["wakeup_rate"], rel=1e-5
    )


def test_unstable_parameters_are_refused():
    with pytest.raises(ValueError, match=r"stability needs load = .* but 1.35 is not below 1"):
        qgym.make_system("registration_sleep", arrival_rate=3)


@pytest.mark.parametrize(
    ("state", "message"),
    [([1, 2, 0, 2], "registering must not exceed"), ([1, 10, 1, 0], "no timer can expire")],
)
def test_contradictory_states_are_refused(state, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make("qgym/RegistrationSleep-v0").reset(options={"state": state})


FACTS = {
    "registration_sleep": Facts(
        {"servers": 4, "arrival_rate": 0.6, "registration_probability": 0.3, "listen_energy": 1},
        "arrival_rate service_rate registration_rate sleep_rate delay_weight service_power "
        "registration_power sleep_power",
        "",
        lambda m: (0.6, m["throughput"]),
        lambda m: [(4 * m["utilisation"], 0.6 * (1 / 0.5 + 0.3 / 0.2))],
    ),
}
