"""Processor sharing, least connections and redials, against closed forms and direct simulation."""

import numpy as np
import pytest
from autoscale_support import assert_metric, fixed, replay

import qgym


@pytest.mark.parametrize(
    ("parameters", "replicas", "expected_sojourn"),
    [
        # Random splitting gives M/G/1-PS queues, whose mean is 1 / (1 - load) for any sizes.
        ({"arrival_rate": 2.1, "balancer": "random", "sizes": {"mean": 1, "scv": 4}}, 3, 1 / 0.3),
        # Sharing two slots has the mean of M/M/2 for any sizes, 1 / (1 - load ** 2).
        ({"arrival_rate": 1.4, "slots": 2, "sizes": {"name": "deterministic"}}, 1, 1 / 0.51),
    ],
)
def test_processor_sharing_is_insensitive_to_sizes(parameters, replicas, expected_sojourn):
    env = {"name": "autoscale", "discipline": "ps", **parameters}
    row = qgym.evaluate(env, fixed(replicas), jobs=400_000)
    assert_metric(row, "mean_sojourn", expected_sojourn)
    assert_metric(row, "mean_wait", expected_sojourn - 1)
    assert_metric(row, "utilisation", 0.7)


@pytest.mark.parametrize("discipline", ["fifo", "ps"])
def test_least_connections_matches_the_markov_chain(discipline):
    size, arrival_rate = 25, 1.4
    generator = np.zeros((size,) * 4)
    for i, j in np.ndindex(size, size):
        generator[i, j, min(i + (i <= j), size - 1), j + (i > j)] += arrival_rate
        generator[i, j, max(i - 1, 0), j] += 1
        generator[i, j, i, max(j - 1, 0)] += 1
        generator[i, j, i, j] -= arrival_rate + 2
    equations = generator.reshape(size**2, -1).T
    equations[0] = 1
    probabilities = np.linalg.solve(equations, np.eye(size**2)[0])
    expected = probabilities @ np.indices((size, size)).sum(axis=0).ravel() / arrival_rate
    env = {"name": "autoscale", "arrival_rate": arrival_rate, "discipline": discipline}
    row = qgym.evaluate({**env, "balancer": "least_connections"}, fixed(2), jobs=400_000)
    assert_metric(row, "mean_sojourn", expected)


def simulate_sharing(times, sizes, slots, timeout, keep_orphans):
    """The sojourns of the requests that end within `timeout`, by their index, on one replica."""
    remaining, sojourns, clock, arrived = {}, {}, 0.0, 0
    while remaining or arrived < len(times):
        rate = min(1, slots / max(len(remaining), 1))
        events = [(clock + work / rate, "end", i) for i, work in remaining.items()]
        events += [(times[i] + timeout, "timeout", i) for i in remaining if not keep_orphans]
        events += [(time, "arrival", arrived) for time in times[arrived : arrived + 1]]
        time, kind, index = min(events)
        remaining = {i: work - rate * (time - clock) for i, work in remaining.items()}
        clock = time
        if kind == "arrival":
            remaining[index], arrived = sizes[index], arrived + 1
            continue
        del remaining[index]
        if kind == "end" and clock <= times[index] + timeout:
            sojourns[index] = clock - times[index]
    return sojourns


@pytest.mark.parametrize("abandonment", ["cancel", "orphan"])
def test_processor_sharing_with_timeouts_matches_direct_simulation(tmp_path, abandonment):
    rng = np.random.default_rng(0)
    times, sizes = np.append(0, rng.exponential(0.35, 599)).cumsum(), rng.exponential(1, 600)
    sojourns = simulate_sharing(times, sizes, 3, 4.0, abandonment == "orphan")
    lost_count = 600 - len(sojourns)
    assert 20 < lost_count < 500
    total_wait = sum(x - sizes[i] for i, x in sojourns.items()) + 4.0 * lost_count
    env = replay(tmp_path, times, sizes, slots=3, discipline="ps", patience=4, replica_cost=0)
    row = qgym.evaluate({**env, "abandonment": abandonment, "delay_cost": 1}, fixed(1))
    assert row.metrics["abandoned_fraction"] == pytest.approx(lost_count / 600)
    assert row.metrics["mean_sojourn"] == pytest.approx(np.mean(list(sojourns.values())))
    assert row.metrics["mean_wait"] == pytest.approx(total_wait / 600)
    assert row.cost == pytest.approx(total_wait / times[-1])


def test_shared_replica_drains_before_it_stops(tmp_path):
    env = replay(tmp_path, [0, 0, 0, 0, 40], [8, 8, 8, 8, 1], discipline="ps", interval=10)
    row = qgym.evaluate(env, {"name": "schedule", "replicas": [2, 1, 1, 1, 1], "period": 10})
    assert row.metrics["mean_sojourn"] == pytest.approx((4 * 16 + 1) / 5)
    assert row.metrics["mean_replicas"] * 41 == pytest.approx(41 + 16)
    assert row.metrics["waiting_fraction"] == pytest.approx(4 / 5)


def test_redial_probability_gives_geometric_attempts():
    env = {"name": "autoscale", "patience": 1, "redial": 0.6, "backoff_factor": 1}
    assert_metric(qgym.evaluate(env, fixed(0), jobs=100_000), "attempts_per_request", 1 / 0.4)
    limited = qgym.evaluate({**env, "retries": 2}, fixed(0), jobs=100_000)
    assert_metric(limited, "attempts_per_request", 1 + 0.6 + 0.36)
    with pytest.raises(ValueError, match="need patience"):
        qgym.make_system("autoscale", redial=0.5)
