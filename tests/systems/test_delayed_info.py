import math

import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation
from system_facts import Facts, service_flow

import qgym
from qgym.solvers.exact import evaluate_exactly, find_optimum
from qgym.systems.dispatching.delayed_info import TimedDelayedInfo
from qgym.theory.delayed_info import capacity, no_wait_queue, threshold, wait_queue

SERVERS = [1, 2, 3, 5, 10]
# Table 1 as printed, with its two misprints at load 0.8 mended, and then Table 2.
MMC = {
    0.2: [0.05, 0.0167, 0.0062, 0.00096, 0.00001],
    0.5: [0.5, 0.3333, 0.2368, 0.1304, 0.0361],
    0.8: [3.2, 2.8444, 2.5888, 2.21645, 1.6367],
    0.9: [8.1, 7.6737, 7.3535, 6.8624, 6.0186],
}
CYCLIC = {
    0.2: [0.05, 0.0414, 0.0376, 0.0353, 0.0376],
    0.5: [0.5, 0.6180, 0.7406, 0.9905, 1.6232],
    0.8: [3.2, 4.55037, 5.9026, 8.6090, 15.3782],
    0.9: [8.1, 11.8589, 15.6188, 23.1394, 41.9425],
}
APPROXIMATE = {
    0.2: [0, 0.4263, 0.6781, 1.0332, 1.5723],
    0.5: [0, 0.2190, 0.3373, 0.4769, 0.6411],
    0.8: [0, 0.0744, 0.1128, 0.1534, 0.1934],
    0.9: [0, 0.0352, 0.0531, 0.0715, 0.0888],
}
EXPLICIT = {
    0.2: [0, 0.4303, 0.6806],
    0.5: [0, 0.2193, 0.3371],
    0.8: [0, 0.0744, 0.1128],
    0.9: [0, 0.0352, 0.0531],
}
FIXED = {
    0.2: [0, 0.4532, 0.7199, 1.0877, 1.6341],
    0.5: [0, 0.2256, 0.3487, 0.4924, 0.6581],
    0.8: [0, 0.0747, 0.1134, 0.1541, 0.1942],
    0.9: [0, 0.0353, 0.0532, 0.0716, 0.0889],
}


def env(**parameters):
    return {"name": "delayed_info", **parameters}


@pytest.mark.parametrize(
    ("table", "formula"),
    [
        (MMC, lambda c, load: wait_queue(c, load, 0)),
        (CYCLIC, no_wait_queue),
        (APPROXIMATE, lambda c, load: threshold(c, load, method="two_moment")),
        (EXPLICIT, threshold),
        (FIXED, lambda c, load: threshold(c, load, 0, "two_moment")),
    ],
)
def test_both_threshold_tables_reproduce_to_four_decimals(table, formula):
    for load, printed in table.items():
        ours = [formula(c, load) for c in SERVERS[: len(printed)]]
        assert ours == pytest.approx(printed, abs=5e-5)


def test_values_beyond_the_paper_match_an_independent_computation():
    exact = [threshold(c, load) for load in (0.5, 0.8) for c in (5, 10)]
    assert exact == pytest.approx([0.476300, 0.640474, 0.153391, 0.193469], abs=5e-7)
    assert wait_queue(2, 0.5, 0.2) == pytest.approx(0.584059, abs=5e-7)
    assert no_wait_queue(2, 0.8) == pytest.approx(4.55037, abs=5e-6)
    assert wait_queue(5, 0.8, 0) == pytest.approx(2.21645, abs=5e-6)


def test_the_formulas_meet_their_limits():
    assert wait_queue(60, 0.9, 1e-9) == pytest.approx(wait_queue(60, 0.9, 0), rel=1e-6)
    # Pollaczek and Khinchine, for a service of Exp(1) plus 0.5.
    for method in ("exact", "two_moment", "nozaki_ross"):
        assert wait_queue(1, 0.4, 0.5, 0, method) == pytest.approx(0.4**2 * 3.25 / (2 * 0.4))
    # Round-robin waits (c + 1) / 2 times as long as M/M/c in heavy traffic, and c c! in light.
    for load, ratio in [(1 - 1e-7, 2.5), (1e-7, 96)]:
        assert no_wait_queue(4, load) / wait_queue(4, load, 0) == pytest.approx(ratio, rel=1e-4)
    assert wait_queue(3, 0.8, 0.25) == math.inf


def test_the_declaration_gives_the_qbds_queue_and_conserves_flow():
    result = qgym.evaluate(env(), "wait", solver={"tolerance": 1e-8})
    metrics = result.metrics
    assert result.exact
    assert result.cost == metrics["mean_held"] == pytest.approx(0.584059, abs=5e-7)
    assert metrics["utilisation_0"] + metrics["utilisation_1"] == pytest.approx(1)
    assert metrics["mean_news"] == pytest.approx(0.2)
    assert metrics["mean_sojourn"] == pytest.approx(result.cost + 1)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"servers": 5, "load": 0.6, "service_rate": 4, "delay": 0.1},
        {"servers": 1, "delay_scv": 0},
        {"servers": 1, "delay": 0.1, "delay_scv": 4},
        {"arrival_delay": 0.7},
        {"servers": 3, "arrival_delay": 2, "arrival_delay_scv": 0},
    ],
)
def test_theory_matches_simulation(parameters):
    assert_theory_matches_simulation(env(**parameters), jobs=400_000)


def test_fixed_delays_match_a_recursion_on_the_times_that_servers_come_free():
    # Kiefer and Wolfowitz's recursion for M/G/3, in 400 replications side by side.
    rng, rows = np.random.default_rng(1), np.arange(400)
    backlogs, waits = np.zeros((400, 3)), np.zeros(400)
    for job in range(3000):
        backlogs = np.maximum(backlogs - rng.exponential(1 / 1.5, (400, 1)), 0)
        waits += backlogs.min(axis=1) * (job >= 500) / 2500
        backlogs[rows, backlogs.argmin(axis=1)] += rng.exponential(1, 400) + 0.3487
    result = qgym.evaluate(env(servers=3, delay=0.3487, delay_scv=0), "wait")
    width = math.hypot(result.half_width, 2.13 * 1.5 * waits.std() / 20)
    assert_covers(result.cost, width, 1.5 * waits.mean())


@pytest.mark.parametrize("policy", ["jsq", {"name": "threshold", "ties": "first"}, "window"])
def test_the_job_level_step_agrees_with_the_markov_declaration(policy):
    exact = qgym.evaluate(env(load=0.4, delay=0.3), policy)
    timed = qgym.evaluate(TimedDelayedInfo(load=0.4, delay=0.3), policy)
    assert (exact.exact, timed.exact) == (True, False)
    assert_covers(timed.cost, timed.half_width, exact.cost)
    for name, value in exact.metrics.items():
        if timed.metrics[name] == 0:
            # The solver's cut makes even jsq hold a job now and then.
            assert value <= exact.details["edge_mass"]
        else:
            assert_covers(timed.metrics[name], timed.metric_half_widths[name], value)


def test_littles_law_holds_for_the_news_and_for_unseen_jobs():
    parameters = env(servers=30, delay=5, delay_scv=0, arrival_delay=3, arrival_delay_scv=3)
    result = qgym.evaluate(parameters, {"name": "jsq", "ties": "oldest"}, jobs=400_000)
    for name, expected in [("mean_news", 75), ("mean_unseen", 45), ("utilisation_7", 0.5)]:
        assert_covers(result.metrics[name], result.metric_half_widths[name], expected)


def test_the_bounds_are_ordered_and_enclose_the_optimum_tightly():
    system = qgym.make_system("delayed_info")
    revealed, bound = qgym.solve(system.revealed()), qgym.solve(system)
    improved = qgym.evaluate(system, "improved")
    tuned = qgym.evaluate(system, {"name": "threshold", "backlog": "best", "ties": "first"})
    assert bound.kind == "bound"
    assert wait_queue(2, 0.5, 0) < revealed.cost < bound.lower < improved.cost < tuned.cost
    assert improved.cost < 1.02 * bound.lower


def test_the_general_solver_confirms_the_cost_of_the_bounds_policy():
    bound = find_optimum(qgym.make_system("delayed_info", load=0.3), cut=(6, 3, 3, 3, 3))
    assert len(bound.policy.system.observed) == 8
    confirmed = evaluate_exactly(bound.policy, cut=(6, 3, 3, 6, 3, 3, 3, 3, 3, 3))
    assert confirmed.cost == pytest.approx(bound.cost, rel=1e-5)


def test_one_server_has_nothing_to_decide_and_costs_as_much_as_mm1():
    assert qgym.solve(env(servers=1)).cost == pytest.approx(0.5, rel=2e-5)


def test_the_optimum_is_mmc_without_delay_and_bounded_by_it_with_one():
    prompt, late = (qgym.solve(env(servers=3, delay=d, arrival_delay=1)) for d in (0, 0.3))
    assert (prompt.kind, late.kind) == ("exact", "bound")
    assert prompt.cost == late.cost == pytest.approx(9 / 38 + 1.5)
    simulated = qgym.evaluate(env(servers=3, delay=0.3, arrival_delay=1), late.controller)
    assert_covers(simulated.cost, simulated.half_width, late.cost)


@pytest.mark.parametrize("scv", [0, 1])
def test_a_window_is_stable_exactly_below_its_capacity(scv):
    assert capacity(2, 2) == pytest.approx(0.6)
    assert not qgym.evaluate(env(delay=1, delay_scv=scv), "wait").stable
    system = qgym.make_system("delayed_info", delay=2, delay_scv=scv, load=0.9)
    assert qgym.make_policy("window", system).stable is False
    # Overloaded, the servers work as much as the window lets them.
    envs = gymnasium.make_vec("qgym/DelayedInfo-v0", 16, max_episode_steps=-1, **system.spec())
    policy, (obs, _) = qgym.make_policy("window", system), envs.reset(seed=0)
    sent, time = np.zeros((2, 16))
    for step in range(2200):
        actions = policy.predict(obs)[0]
        obs, _, _, _, info = envs.step(actions)
        sent, time = sent + (step >= 200) * (actions > 0), time + (step >= 200) * info["elapsed"]
    loads = sent / time / 2
    assert_covers(loads.mean(), 2.13 * loads.std(ddof=1) / 4, 0.6)


@pytest.mark.parametrize("scv", [0, 1])
def test_the_controller_sees_each_arrival_and_each_piece_of_news_and_nothing_else(scv):
    game = gymnasium.make("qgym/DelayedInfo-v0", delay=1, delay_scv=scv)
    obs, info = game.reset(seed=0, options={"state": [3, 2, 0]})
    assert obs.tolist() == [3, 2, 0]
    rng = np.random.default_rng(0)
    for _ in range(500):
        mask = info["action_mask"]
        assert mask.tolist() == [obs[0] == 0 or obs[1:].min() > 0, obs[0] > 0, obs[0] > 0]
        action = rng.choice(np.flatnonzero(mask))
        left = obs + np.eye(3)[action] - np.eye(3)[0]
        obs, _, _, _, info = game.step(action)
        assert (obs - left).tolist() in ([1, 0, 0], [0, -1, 0], [0, 0, -1])


@pytest.mark.parametrize("scv", [0, 1])
def test_the_time_unit_does_not_matter(scv):
    slow, fast = (
        qgym.evaluate(env(service_rate=rate, delay=0.2 / rate, delay_scv=scv), "jsq", jobs=100_000)
        for rate in (1, 1024)
    )
    assert fast.cost == pytest.approx(slow.cost)
    assert fast.metrics["mean_sojourn"] * 1024 == pytest.approx(slow.metrics["mean_sojourn"])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: qgym.make_system("delayed_info", arrival_rate=2), "stability needs load"),
        (lambda: qgym.make_system("delayed_info", arrival_rate=1, load=0.5), "not both"),
        (lambda: qgym.make_system("delayed_info", delay=-1), "delay must be zero or more"),
        (lambda: qgym.make_system("delayed_info", delay=1e9), "delays are too long"),
        (lambda: qgym.make_system("delayed_info", dely=1), "did you mean 'delay'"),
        (lambda: qgym.make_policy("window", env(), size=0), "size must be"),
        (lambda: qgym.solve(env(servers=3), discount=0.1), "discount"),
        (lambda: wait_queue(2, 0.5, 0.2, delay_scv=0), "needs exponential delays"),
        (lambda: wait_queue(500, 0.5, 0.2), "up to 200 servers"),
        (lambda: threshold(2, 1.0), "load must be"),
    ],
)
def test_bad_input_is_refused_by_name(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(("scv", "state"), [(1, [0, 1, 0, 2, 0]), (0, [0.5, 1, 0])])
def test_an_impossible_starting_state_is_refused(scv, state):
    with pytest.raises(ValueError, match="state"):
        gymnasium.make("qgym/DelayedInfo-v0", delay_scv=scv).reset(options={"state": state})


FACTS = {
    "delayed_info": Facts(
        {"service_rate": 2, "arrival_rate": 0.5, "delay": 0.05},
        "service_rate arrival_rate",
        "delay",
        lambda m: (0.5, service_flow(m, 2, 2)),
        lambda m: [(m["mean_news"], 0.5 * 0.05)],
        cost=0,
        shapes=[{"servers": 3, "arrival_delay": 0.1}],
    ),
}
