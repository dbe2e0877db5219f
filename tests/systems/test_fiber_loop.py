import itertools
import math

import gymnasium
import numpy as np
import pytest
from support import HALF_WIDTHS, assert_covers, assert_theory_matches_simulation, short_run
from system_facts import Buffer, Facts

import qgym
from qgym.base.limits import RunawayError

UNLIMITED = {"recirculations": None}


def port(**parameters):
    return qgym.make_system("fiber_loop", **parameters)


def make(**parameters):
    return gymnasium.make("qgym/FiberLoop-v0", max_episode_steps=-1, **parameters)


@pytest.mark.parametrize(
    ("load", "loops", "recirculations", "vas", "reductions"),
    [
        (0.6, 16, 4, 8.8, {"was": (27.7, 8.9), "xas": (16.2, 30.6)}),
        (0.7, 4, 8, 12.6, {"was": (4.3, 0.8), "xas": (-1.0, 2.5)}),
        (0.8, None, 8, 11.3, {"was": (15.9, -20.6), "xas": (0.2, 23.0)}),
        (0.9, 8, None, 16.4, {"was": (-6.9, -6.8), "xas": (3.2, 3.3)}),
    ],
)
def test_tables_2_to_4(load, loops, recirculations, vas, reductions):
    system = port(load=load, loops=loops, recirculations=recirculations)
    for row in qgym.compare(system, ["vas", *reductions]):
        cuts = reductions.get(row.policy, (0, 0))
        for metric, cut in zip(["loss_fraction", "lost_size_fraction"], cuts, strict=True):
            # The tables round to 0.05 points.
            width = row.metric_half_widths[metric] + 0.0005 / HALF_WIDTHS
            assert_covers(row.metrics[metric], width, vas / 100 * (1 - cut / 100))


def test_xas_shortens_the_delay_as_in_table_1():
    vas, xas = qgym.compare(port(load=0.7, **UNLIMITED), ["vas", "xas"], jobs=2_000_000)
    assert_covers(vas.excess / vas.cost, vas.excess_half_width / vas.cost, 0.042)
    assert xas.excess == 0


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"load": 1.5, "recirculations": 1, "loss_by": "size"},
        {"load": 0.35, "loop_length": 1.2, **UNLIMITED},
        {"load": 0.5, "sizes": {"name": "deterministic", "mean": 1}, **UNLIMITED},
    ],
)
def test_fcfs_matches_its_closed_form(parameters):
    assert_theory_matches_simulation(port(**parameters))


@pytest.mark.parametrize(
    ("sizes", "limit"), [({"name": "uniform", "high": 1}, 0.5), ({"name": "deterministic"}, 0.6931)]
)
def test_fcfs_is_unstable_once_the_voids_fill_the_line(sizes, limit):
    def stable(load):
        return qgym.make_policy("fcfs", port(load=load, sizes=sizes, **UNLIMITED)).stable

    assert stable(limit - 0.001)
    assert not stable(limit + 0.001)


@pytest.mark.parametrize("parameters", [{"loops": 5}, {"loops": 12, **UNLIMITED}])
def test_the_observation_holds_the_best_of_all_pairs(parameters):
    env, coin = make(load=0.9, shown=12, **parameters), np.random.default_rng(0)
    most = parameters.get("recirculations", 4) or math.inf
    obs, _ = env.reset(seed=0)
    for _ in range(1500):
        packets = [(0, obs[0], obs[1]), *obs[8:].reshape(-1, 3)[: int(obs[2])]]
        times, uses = [4.0, 4.0], [0.0, 0.0]
        for i, j in itertools.permutations(range(len(packets)), 2):
            (wait, size, _), (due, other, passes) = packets[i], packets[j]
            rounds = max(math.ceil(wait + size - due), 0)
            if passes + rounds <= most:
                time = due + rounds + other
                times[i > 0] = min(times[i > 0], time)
                uses[i > 0] = max(uses[i > 0], (size + other) / time)
        older = sum(passes - due > obs[1] for due, _, passes in packets[1:])
        np.testing.assert_allclose(obs[3:8], [older, *times, *uses], rtol=1e-9)
        obs, *_ = env.step(coin.integers(2))


def test_with_full_length_packets_was_and_xas_are_vas():
    system = port(sizes={"name": "deterministic"}, loops=6, **UNLIMITED)
    assert len({short_run(system, name).cost for name in ("vas", "was", "xas")}) == 1


@pytest.mark.parametrize("name", ["fcfs", "vas", "was", "xas"])
def test_long_runs_decide_as_predict_does_however_few_packets_are_shown(name):
    system = port(shown=1, recirculations=8)
    rule = qgym.make_policy(name, system)
    lean = short_run(system, rule)
    rule.equivalent = None
    assert short_run(system, rule).metrics == lean.metrics


def test_flow_is_conserved_and_little_holds():
    row = qgym.evaluate(port(load=0.6, **UNLIMITED), "xas")
    assert row.metrics["loss_fraction"] == 0
    assert_covers(row.metrics["throughput"], row.metric_half_widths["throughput"], 1.2)
    assert row.cost == pytest.approx(row.metrics["mean_delay"], rel=1e-3)
    little = row.metrics["throughput"] * row.cost
    assert row.metrics["mean_buffered"] == pytest.approx(little, rel=1e-3)
    row = qgym.evaluate(port(loops=3), "was")
    carried = 0.7 * (1 - row.metrics["lost_size_fraction"])
    assert_covers(row.metrics["utilisation"], row.metric_half_widths["utilisation"], carried)


def test_results_do_not_depend_on_the_time_unit():
    slow = short_run(port(loop_length=1024, sizes={"name": "uniform", "high": 1024}), "xas")
    usual = short_run(port(), "xas")
    assert slow.cost == usual.cost
    assert slow.metrics["mean_sojourn"] == pytest.approx(1024 * usual.metrics["mean_sojourn"])


def test_the_ring_grows_without_losing_a_packet():
    env = make(shown=0, reference_cost=0, **UNLIMITED)
    obs, info = env.reset(seed=0)
    arrived = 1
    while arrived < 150:
        obs, *_, info = env.step(1)
        arrived += info["span"]
        assert obs[2] + 1 == arrived
    system = env.unwrapped.system
    with pytest.raises(RunawayError):
        system.enlarge(np.zeros((1, 10**5)))


@pytest.mark.parametrize(("action", "expected"), [(0, [0.5, 1, 0, 0, 0]), (1, [0, 2, 1, 0.5, 3])])
def test_the_post_decision_state(action, expected):
    system, out = port(shown=2, loop_length=2, **UNLIMITED), np.zeros(8)
    obs = np.array([0.5, 2, 1, 0, 0, 0, 0, 0, 0.25, 0.75, 1, 0, 0, 0])
    assert system.dynamics.after(obs, action, system.constants, out) == 2 * action
    assert out.tolist() == [*expected[:2], 0.25, 0.75, 1, *expected[2:]]


def test_a_starting_state_gets_its_pairs_worked_out():
    state = {"size": 0.9, "others": 1, "due_0": 0.1, "size_0": 0.2, "passes_0": 1}
    obs, _ = make().reset(seed=0, options={"state": state})
    np.testing.assert_allclose(obs[3:8], [1, 1.3, 1.9, 1.1 / 1.3, 1.1 / 1.9])
    obs, _ = make(shown=1).reset(seed=0, options={"state": {**state, "others": 300}})
    assert obs[2] == 300


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"others": 1e9}, "whole number up to"),
        ({"passes": 4}, "last pass"),
        ({"others": 1}, "1 or more in a loop"),
        ({"others": 2, "due_0": 0.5, "passes_0": 1, "passes_1": 1}, "in the order"),
    ],
)
def test_bad_starting_states_are_refused(state, words):
    with pytest.raises(ValueError, match=words):
        make().reset(options={"state": state})


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"load": 1, **UNLIMITED}, "unstable"),
        ({"sizes": {"name": "exponential"}}, "at most loop_length"),
        ({"loops": 0}, "loops must be"),
        ({"load": 1000}, "arrivals per round"),
        ({"recirculations": 10**5}, "could fill"),
    ],
)
def test_bad_parameters_are_refused(parameters, words):
    with pytest.raises(ValueError, match=words):
        port(**parameters)


FACTS = {
    "fiber_loop": Facts(
        {
            "load": 0.9,
            "sizes": {"name": "uniform", "low": 0.2, "high": 1},
            "loop_length": 2,
            "recirculations": 3,
        },
        "",
        "sizes loop_length",
        lambda m: (1.5, m["throughput"] + 1.5 * m["loss_fraction"]),
        lambda m: [
            (m["utilisation"], 0.9 * (1 - m["lost_size_fraction"])),
            # A lost packet has gone three times round a loop of length 2.
            (m["mean_buffered"], m["throughput"] * m["mean_delay"] + 1.5 * m["loss_fraction"] * 6),
        ],
        cost=0,
        solvable=False,
        buffer=Buffer(
            "communication.fiber_loop._MOST_PACKETS",
            {"recirculations": None, "loop_length": 30, "shown": 0},
            "others",
            1.5,
        ),
        shapes=[{"recirculations": None, "shown": 1}, {"loops": 2, "shown": 2}],
    ),
}
