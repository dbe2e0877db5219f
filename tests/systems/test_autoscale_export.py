"""Manifests and rosters: what is printed is valid, and is what was simulated."""

import io

import numpy as np
import pandas as pd
import pytest
import yaml

import qgym
from qgym.theory.erlang import erlang_a, staffing


def load_spec(name, slots=10, **options):
    system = qgym.make_system("autoscale", slots=slots, max_replicas=30)
    return yaml.safe_load(system.native_settings(name, options)[1])["spec"]


def load_annotations(**options):
    annotations = load_spec("knative", **options)["template"]["metadata"]["annotations"]
    return {key.removeprefix("autoscaling.knative.dev/"): x for key, x in annotations.items()}


def test_hpa_manifest_has_its_options():
    spec = load_spec("hpa", target=1.5, cpu_ratio=2, down_window=120, down_pods=2, down_period=60)
    assert spec["metrics"][0]["resource"]["target"]["averageUtilization"] == 150
    assert spec["behavior"]["scaleDown"] == {
        "stabilizationWindowSeconds": 120,
        "selectPolicy": "Max",
        "policies": [{"type": "Pods", "value": 2, "periodSeconds": 60}],
    }
    assert spec["maxReplicas"] == 30
    assert load_spec("hpa")["behavior"]["scaleDown"] == {"stabilizationWindowSeconds": 300}
    assert qgym.make_system("autoscale").native_settings("fixed", {}) is None
    with pytest.raises(ValueError, match=r"target must be between 0\.001 and 10"):
        load_spec("hpa", target=70)


@pytest.mark.parametrize(
    ("name", "option", "requested", "accepted"),
    [
        ("hpa", "target", 0.059, 0.06),
        ("hpa", "target", 0.002, 0.01),
        ("hpa", "down_window", 7200, 3600),
        ("hpa", "up_window", 30.2, 30),
        ("hpa", "up_percent", 0.2, 1),
        ("hpa", "up_percent", 1e12, 2**31 - 1),
        ("knative", "target", 0.005, 0.01),
        ("knative", "stable_window", 1, 6),
        ("knative", "panic_window", 0.001, 0.01),
        ("knative", "panic_threshold", 50, 10),
        ("knative", "grace", 5000, 3600),
        ("keda", "polling", 0.1, 1),
        ("keda", "target", 1e-6, 0.001),
    ],
)
def test_invalid_value_is_clamped_in_simulation_and_manifest(name, option, requested, accepted):
    system = qgym.make_system("autoscale")
    clamped, valid = (qgym.make_policy(name, system, **{option: x}) for x in (requested, accepted))
    assert (clamped.equivalent or clamped).constants == (valid.equivalent or valid).constants
    assert f"printed as {accepted}" in clamped.notes[0] and not valid.notes
    assert load_spec(name, **{option: requested}) == load_spec(name, **{option: accepted})


def test_knative_manifest_keeps_last_pod_with_retention_period():
    annotations = load_annotations(grace=600, target=0.059)
    assert annotations["scale-to-zero-pod-retention-period"] == "600s"
    assert annotations["target-utilization-percentage"] == "5.9"
    assert "grace" not in qgym.make_system("autoscale").native_settings("knative", {"grace": 0})[1]


def test_knative_container_concurrency_is_within_its_limit():
    limits = [load_spec("knative", n)["template"]["spec"] for n in (1000, 1001)]
    assert [spec["containerConcurrency"] for spec in limits] == [1000, 0]
    assert load_annotations(slots=1001)["target"] == "1001"


def test_keda_manifest_activates_when_the_series_is_absent():
    spec = load_spec("keda", target=2, activation=3, polling=5, tolerance=0)
    metadata = spec["triggers"][0]["metadata"]
    assert (metadata["threshold"], metadata["activationThreshold"]) == ("20", "3")
    assert metadata["query"].endswith("or vector(4)") and spec["pollingInterval"] == 5
    behavior = spec["advanced"]["horizontalPodAutoscalerConfig"]["behavior"]
    assert behavior["scaleUp"]["tolerance"] == behavior["scaleDown"]["tolerance"] == "0"


def test_manifest_header_states_assumptions_in_seconds():
    system = qgym.make_system("autoscale", second=0.5, slots=4, startup=20, patience=5)
    lines = system.native_settings("hpa", {"cpu_ratio": 2.5})[1].splitlines()
    header = " ".join(line[2:] for line in lines if line.startswith("#"))
    for expected in ("4 requests a second", "time of 2 s", "startup of 40 s", "of 10 s", "250%"):
        assert expected in header


def load_roster(tmp_path, daily_calls, options=None, **parameters):
    """A log from a Monday, with this many calls each half hour from 9:00 to 17:00 of each day."""
    times = pd.date_range("2026-01-05", periods=48 * len(daily_calls), freq="30min")
    log = pd.DataFrame({"time": times, "calls": np.repeat(daily_calls, 48)})
    log[(times.hour >= 9) & (times.hour < 17) & (log.calls > 0)].to_csv(
        path := tmp_path / "calls.csv", index=False
    )
    trace = {"path": str(path), "count": "calls"}
    system = qgym.make_system("autoscale", trace=trace, sizes={"mean": 180}, **parameters)
    return pd.read_csv(io.StringIO(system.native_settings("erlang", options or {})[1]))


WORK_WEEK = [300] * 5 + [0, 0]


@pytest.mark.parametrize(
    ("daily_calls", "expected_calls"),
    [
        (WORK_WEEK[:5], [300]),
        ((WORK_WEEK * 2)[:8], WORK_WEEK),
        (WORK_WEEK * 2, WORK_WEEK),
        (WORK_WEEK * 3, WORK_WEEK),
        ([300] * 5 + [100, 0, 300], [300] * 5 + [100, 0]),
        # The second Monday is a holiday.
        ([*WORK_WEEK, 0, *WORK_WEEK[1:]], WORK_WEEK),
        ([*WORK_WEEK, 0, *WORK_WEEK[1:], *WORK_WEEK], WORK_WEEK),
        # Similar days are averaged, and weekdays outside the log get the busiest group.
        ([290, 310, 300], [300]),
        ([300, 100], [300, 100] + [300] * 5),
    ],
)
def test_roster_follows_the_days_of_the_log(tmp_path, daily_calls, expected_calls):
    roster = load_roster(tmp_path, daily_calls)
    expected = staffing(np.array(expected_calls) / 10, 0.8, 20 / 180)
    assert roster.replicas[roster.time.str.endswith("12:00:00")].tolist() == expected.tolist()


def test_roster_adds_shrinkage(tmp_path):
    roster = load_roster(tmp_path, [100, 100], {"shrinkage": 0.3})
    assert set(zip(roster.replicas, roster.scheduled, strict=True)) == {(0, 0), (14, 20)}


def test_roster_with_redials_is_the_smallest_that_meets_the_level(tmp_path):
    def compute_level(agent_count):
        load = 100.0
        for _ in range(200):
            metrics = erlang_a(agent_count, load, 30 / 180, 20 / 180)
            load = 100 + 0.8 * load * metrics["abandoned_fraction"]
        return metrics["service_level"]

    parameters = {"patience": {"mean": 30}, "redial": 0.8}
    agent_count = load_roster(tmp_path, [1000, 1000], **parameters).replicas.max()
    assert compute_level(agent_count - 1) < 0.8 <= compute_level(agent_count)
    assert agent_count > staffing(100.0, 0.8, 20 / 180, 30 / 180) + 5
