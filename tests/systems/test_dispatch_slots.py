"""Servers with several slots, and least connections."""

import heapq

import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation

import qgym
from qgym.api.compare import default_policies

POOL = {"name": "dispatch", "servers": 2, "slots": 3, "load": 2 / 3}
# M/M/3 at an offered load of 2 waits with probability 4/9, for a mean time of 1.
MM3_WAIT = 4 / 9


def write_trace(tmp_path, times, sizes):
    path = tmp_path / "jobs.csv"
    np.savetxt(path, np.c_[times, sizes], "%.17g", ",", header="time,size", comments="")
    return str(path)


def test_random_split_over_fifo_slots_matches_erlang_c():
    result = qgym.evaluate(POOL, "random", jobs=400_000)
    assert_covers(result.metrics["mean_wait"], result.metric_half_widths["mean_wait"], MM3_WAIT)
    assert result.metrics["utilisation_1"] == pytest.approx(2 / 3, rel=0.02)
    assert result.metrics["throughput"] == pytest.approx(4, rel=0.02)
    assert_theory_matches_simulation(POOL, jobs=200_000)


@pytest.mark.parametrize("sizes", ["deterministic", {"name": "lognormal", "scv": 2}])
@pytest.mark.parametrize(("slots", "expected"), [(1, 3.0), (3, 1 + MM3_WAIT)])
def test_processor_sharing_is_insensitive_to_the_size_distribution(sizes, slots, expected):
    env = POOL | {"discipline": "ps", "sizes": sizes, "slots": slots}
    result = qgym.evaluate(env, "random", jobs=400_000)
    assert_covers(result.cost, result.half_width, expected)


def test_fifo_slots_match_a_heap_of_free_times(tmp_path):
    rng = np.random.default_rng(0)
    times, sizes = rng.exponential(0.3, 2000).cumsum(), rng.lognormal(0, 1, 2000)
    free_times, total = [[0.0] * 3, [0.0] * 3], 0.0
    for index, (time, size) in enumerate(zip(times, sizes, strict=True)):
        end = max(time, free_times[index % 2][0]) + size
        heapq.heapreplace(free_times[index % 2], end)
        total += end - time
    env = {"name": "dispatch", "slots": 3, "trace": write_trace(tmp_path, times, sizes)}
    assert qgym.evaluate(env, "rr").cost == pytest.approx(total / 2000, rel=1e-9)


@pytest.mark.parametrize(
    ("weights", "observed_jobs", "expected"),
    [
        (None, [0, 0, 0], [0, 1, 2, 0, 1, 2]),
        (None, [1, 2, 1], [0, 2, 0, 2]),
        (None, [3, 1, 2], [1, 1]),
        # The sequence in the commit that gave nginx its smooth weighted round-robin.
        ([5, 1, 1], [0, 0, 0], [0, 0, 1, 0, 2, 0, 0]),
        ([4, 1, 1], [3, 1, 1], [0, 0]),
    ],
)
def test_least_conn_breaks_ties_by_smooth_round_robin(weights, observed_jobs, expected):
    policy = qgym.make_policy("least_conn", {"name": "dispatch", "servers": 3}, weights=weights)
    observation, state, actions = [*observed_jobs, 1.0, *observed_jobs], None, []
    for _ in expected:
        action, state = policy.predict(observation, state)
        actions.append(int(action))
    assert actions == expected


def test_single_slot_baselines_are_hidden_and_refused():
    shown = default_policies(qgym.make_system("dispatch", slots=2), {})
    names = {each["name"] if isinstance(each, dict) else each for each in shown}
    assert {"least_conn", "jsq", "central_queue"} <= names
    for name in ("fpi_random", "sita_optimal", "lookahead", "myopic", "shared_srpt"):
        assert name not in names
        with pytest.raises(ValueError, match="needs slots=1, got slots=3"):
            qgym.make_policy(name, POOL)
    with pytest.raises(ValueError, match="slots=2 needs discipline fifo or ps"):
        qgym.make_system("dispatch", slots=2, discipline="srpt")


def test_rewards_sum_to_the_total_sojourn(tmp_path):
    trace = write_trace(tmp_path, [0, 0, 1], [4, 2, 3])
    env = gymnasium.make("qgym/Dispatch-v0", servers=1, slots=2, trace=trace)
    env.reset(seed=0)
    assert sum(env.step(0)[4]["cost"] for _ in range(3)) == pytest.approx(4 + 2 + 4)
