import itertools
import json

import pytest

import qgym


@pytest.fixture(scope="module")
def timer():
    return qgym.frontier("sleep_timer", weights=[4, 0.25, 1])


def test_the_optimal_curve_trades_delay_for_energy(timer):
    curve = timer.curves["optimal"]
    assert [point.weight for point in curve] == [0.25, 1, 4]
    for slow, quick in itertools.pairwise(curve):
        assert slow.delay > quick.delay
        assert slow.energy < quick.energy


def test_no_point_lies_below_a_tangent_of_the_optimal_curve(timer):
    baselines = dict.fromkeys(["always_on", "sleep_at_once", "hysteresis", "n_policy"], 3)
    # The ready policy belongs to the default weight alone.
    sizes = {name: len(points) for name, points in timer.curves.items()}
    assert sizes == {"optimal": 3, "ready": 1, **baselines}
    for best in timer.curves["optimal"]:
        for point in itertools.chain(*timer.curves.values()):
            assert best.weight * 0.4 * point.delay + point.energy >= best.result.cost * (1 - 1e-6)


def test_baselines_are_tuned_at_each_weight(timer):
    thresholds = [point.result.options["threshold"] for point in timer.curves["n_policy"]]
    assert thresholds[0] > thresholds[1] > thresholds[2]


def test_named_baseline_is_tuned_unless_its_option_is_given():
    policies = {"tuned": "n_policy", "fixed": {"name": "n_policy", "threshold": 7}}
    curves = qgym.frontier("sleep_timer", policies, weights=[0.25, 4, 64]).curves
    thresholds = {k: [p.result.options["threshold"] for p in curve] for k, curve in curves.items()}
    assert thresholds == {"tuned": [29, 3, 1], "fixed": [7, 7, 7]}


def test_the_plot_and_the_json_hold_the_points(timer):
    points = [[point.delay, point.energy] for point in timer.curves["optimal"]]
    (axes,) = timer.plot().axes
    assert [text.get_text() for text in axes.get_legend().texts] == list(timer.curves)
    assert axes.lines[0].get_xydata().tolist() == points
    saved = json.loads(json.dumps(timer.as_dict(), allow_nan=False))["curves"]["optimal"]
    assert [[point["delay"], point["energy"]] for point in saved] == points


def test_a_simulated_system_is_swept_around_its_own_weight():
    found = qgym.frontier("idle_timeout", iter(["break_even", "clairvoyant"]), jobs=200_000)
    assert [point.weight for point in found.curves["clairvoyant"]][::4] == [1 / 16, 1, 16]
    assert found.plot().axes[0].get_legend().texts[1].get_text() == "clairvoyant (bound)"


def test_any_parameter_and_metrics_will_do():
    names = {"weight": "load", "delay": "mean_jobs", "energy": "utilisation_1"}
    (point,) = qgym.frontier("routing", ["random"], weights=[0.5], **names).curves["random"]
    assert (point.delay, point.energy) == pytest.approx((2, 0.5))


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("routing", {}, "unknown weight 'delay_weight'"),
        ("sleep_timer", {"energy": "power"}, "did you mean 'mean_power'"),
        ("sleep_timer", {"weights": []}, "must not be empty"),
        ("sleep_timer", {"weights": [1, -1]}, "delay_weight must be positive"),
        ("sleep_timer", {"weight": "switch_weight"}, "give weights"),
    ],
)
def test_bad_input_is_refused(env, options, message):
    with pytest.raises(ValueError, match=message):
        qgym.frontier(env, **options)
