import pytest
from system_facts import SLEEP_RATES, Facts

import qgym


def measures(policy, threshold, **parameters):
    env = {"name": "sensor_node", **parameters}
    return qgym.evaluate(env, {"name": policy, "threshold": threshold}).metrics


@pytest.mark.parametrize(
    ("policy", "threshold", "expected"),
    [
        ("n_policy", 5, [2.05263, 21.0526, 59.0132]),
        ("two_thresholds", 7, [1.35520, 15.3734, 56.4940]),
    ],
)
def test_the_papers_strategies_match_independent_values(policy, threshold, expected):
    m = measures(policy, threshold)
    assert [m["mean_jobs"], 1 / m["wakeup_rate"], m["mean_power"]] == pytest.approx(
        expected, rel=4e-6
    )


def test_five_packets_is_the_threshold_of_least_energy():
    env = {"name": "sensor_node", "delay_weight": 0}
    assert qgym.make_policy("n_policy", env, threshold="best").options == {"threshold": 5}


def test_the_claimed_saving_needs_the_papers_busy_period():
    def as_printed(m, threshold):
        cycle = threshold / 0.25 + m["mean_jobs"] / 5
        return m["mean_power"] + 300 * (1 / cycle - m["wakeup_rate"])

    one, five = measures("n_policy", 1), measures("n_policy", 5)
    assert round(100 * (1 - five["mean_power"] / one["mean_power"]), 2) == 44.33
    assert round(100 * (1 - as_printed(five, 5) / as_printed(one, 1)), 2) == 45.73


@pytest.mark.parametrize(("rate", "threshold", "saving"), [(0.25, 7, 5.75), (0.5, 8, 10.50)])
def test_what_the_second_threshold_saves(rate, threshold, saving):
    one, two = (
        measures(policy, threshold, arrival_rate=rate)["mean_power"]
        for policy in ("n_policy", "two_thresholds")
    )
    assert round(100 * (1 - two / one), 2) == saving


def test_an_overloaded_buffer_is_mm1k_and_sojourns_count_accepted_packets():
    system = qgym.make_system("sensor_node", arrival_rate=10, buffer=2)
    row = qgym.evaluate(system, "sleep_at_once")
    assert row.metrics["loss_probability"] == pytest.approx(4 / 7)
    assert row.metrics["mean_sojourn"] == pytest.approx((10 / 7) / (10 * 3 / 7))
    assert system.theory()[0].value == pytest.approx(row.cost)


def test_only_the_price_of_losses_keeps_a_busy_node_sending():
    env = {"name": "sensor_node", "arrival_rate": 2}
    assert qgym.solve(env).metrics["loss_probability"] < 1e-3
    free = qgym.solve({**env, "loss_weight": 0})
    assert free.cost == pytest.approx(10 + 20 * (5 + 1))


def test_a_shift_is_charged_once_in_each_cycle_that_speeds_up():
    # From 1 packet the slow radio meets a second before it empties with probability 1/3.
    policy = {"name": "two_thresholds", "slow_at": 1, "threshold": 2}
    free, charged = (
        qgym.evaluate({"name": "sensor_node", "shift_energy": e}, policy) for e in (0, 30)
    )
    assert charged.cost - free.cost == pytest.approx(30 * free.metrics["wakeup_rate"] / 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"threshold": 21}, "must not exceed buffer"), ({"slow_at": 8}, "must not exceed threshold")],
)
def test_thresholds_out_of_order_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_policy("two_thresholds", "sensor_node", **options)


FACTS = {
    "sensor_node": Facts(
        {"buffer": 4, "arrival_rate": 2, "slow_rate": 5, "shift_energy": 10},
        f"arrival_rate service_rate slow_rate slow_power holding_power {SLEEP_RATES}",
        "",
        lambda m: (2, m["throughput"] + m["loss_rate"]),
        lambda m: [(5 * m["utilisation"], m["throughput"])],
    ),
}
