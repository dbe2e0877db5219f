import gymnasium
import pytest
from system_facts import SLEEP_RATES, Facts

import qgym


@pytest.mark.parametrize("policy", ["sleep_at_once", "n_policy"])
def test_the_papers_strategy_matches_independent_values(policy):
    m = qgym.evaluate("channel_vacation", policy).metrics
    m["busy_period"] = (1 / m["empty_fraction"] - 1) / 12
    expected = {
        "mean_secondary": 3.73304,
        "mean_primary": 1.09609,
        "loss_probability": 0.0284347,
        "busy_period": 3.52129,
        "utilisation": 0.794942,
    }
    assert {key: m[key] for key in expected} == pytest.approx(expected, rel=5e-6)


def test_a_vacation_at_full_speed_changes_nothing_for_users():
    env = {"name": "channel_vacation", "secondary_slow_rate": 3, "primary_slow_rate": 6}
    resting, awake = qgym.compare(env, ["sleep_at_once", "always_on"])
    assert resting.metrics["mean_sojourn"] == pytest.approx(awake.metrics["mean_sojourn"])
    # Erlang's formula for 4 channels and one unit of traffic.
    assert resting.metrics["loss_probability"] == pytest.approx(1 / 65)


def test_the_stability_limit_is_what_primary_users_leave():
    # Primary users hold 1 - 1/16 of 3 channels, which leaves a rate of 3 * 2.0625.
    system = qgym.make_system("channel_vacation", channels=3, secondary_arrival_rate=6.1)
    metrics = qgym.evaluate(system, "always_on").metrics
    assert metrics["utilisation"] == pytest.approx((6.1 / 3 + 15 / 16) / 3, rel=1e-5)
    with pytest.raises(ValueError, match=r"stability needs secondary.* 6.2 is not below 6.1875"):
        system.replace(secondary_arrival_rate=6.2)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="primary_slow_rate must not exceed primary_rate"):
        qgym.make_system("channel_vacation", primary_slow_rate=7)
    with pytest.raises(ValueError, match="primary must not exceed jobs"):
        gymnasium.make("qgym/ChannelVacation-v0").reset(options={"state": {"primary": 2}})


FACTS = {
    "channel_vacation": Facts(
        {
            "channels": 2,
            "secondary_arrival_rate": 2,
            "primary_arrival_rate": 3,
            "primary_slow_rate": 6,
        },
        "secondary_arrival_rate primary_arrival_rate secondary_rate primary_rate "
        f"secondary_slow_rate primary_slow_rate sleep_rate {SLEEP_RATES}",
        "",
        lambda m: (2 + 3, m["throughput"] + m["loss_rate"]),
        lambda m: [(6 * m["mean_primary"], 3 - m["loss_rate"])],
    ),
}
