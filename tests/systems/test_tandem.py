from itertools import product

import gymnasium
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from support import assert_covers, assert_theory_matches_simulation, short_run
from system_facts import LONG_LIST, Facts

import qgym
from qgym.base.limits import TooLargeError

RATES = [(1, 1, 1), (2, 1, 1), (1, 2, 1), (1, 1, 2)]
# The independent values were rounded to six decimals, and then to five.
ROUNDING = 5.5e-6
NESTED = [[1, 4], [2, 3], [3, 3], [4, 5], [1, 5]]


def line(rates, flexibility="adjacent", **more):
    return {"name": "tandem", "service_rates": rates, "flexibility": flexibility, **more}


def best(env):
    return -qgym.solve(env).cost


def can_staff(jobs, dedicated, zones):
    """By bipartite matching: whether every job can have a server."""
    extra = np.repeat(np.arange(1, len(jobs) + 1), np.maximum(np.subtract(jobs, dedicated), 0))
    reaches = np.array([(first <= extra) & (extra <= last) for first, last in zones])
    return reaches[linear_sum_assignment(reaches, maximize=True)].sum() == len(extra)


@pytest.mark.parametrize(
    ("servers", "throughputs"),
    [
        ({"flexibility": "none", "dedicated": 2}, [1.33144, 1.47794, 1.55969, 1.47847]),
        ({"flexibility": "adjacent"}, [1.34636, 1.57771, 1.49473, 1.58222]),
        ({"flexibility": "full"}, [1.51878, 1.77418, 1.78385, 1.77692]),
        ({"flexibility": "full", "dedicated": 0, "flexible": 5}, [1.66667, 2, 2, 2]),
    ],
)
def test_three_station_optima_match_independent_values(servers, throughputs):
    assert [best(line(r, **servers)) for r in RATES] == pytest.approx(throughputs, abs=ROUNDING)


def test_the_best_split_of_five_dedicated_servers():
    splits = [split for split in product([1, 2, 3], repeat=3) if sum(split) == 5]
    found = [max(best(line(r, "none", dedicated=split)) for split in splits) for r in RATES]
    assert found == pytest.approx([0.887323, 1.28118, 1.25236, 1.27881], abs=ROUNDING)


def test_four_station_optima_match_independent_values():
    lines = line([1] * 4, "none", dedicated=2), line([1] * 4), line([1] * 4, "full")
    assert [best(env) for env in lines] == pytest.approx([1.24747, 1.35055, 1.60935], abs=ROUNDING)


@pytest.mark.parametrize(
    "env",
    [line(rates) for rates in RATES]
    + [line(rates, flexible=pair) for rates in [(5, 1, 2), (1, 3, 9)] for pair in [(1, 0), (0, 1)]],
)
def test_clearing_blocking_is_optimal_as_in_theorems_1_to_3(env):
    assert -qgym.evaluate(env, "clear_blocking").cost == pytest.approx(best(env), rel=1e-7)


def test_with_full_flexibility_a_move_must_not_starve_a_server():
    env = line([1, 1, 1], "full")
    assert -qgym.evaluate(env, "avoid_starving").cost == pytest.approx(best(env), rel=1e-7)
    assert -qgym.evaluate(env, "clear_blocking").cost < best(env) - 1e-3
    # Station 2 is blocked and has no job to take next, so clearing it would starve it.
    obs = [1, 0, 0, 1, 1, 1]
    names = ["clear_blocking", "avoid_starving", "admit_first"]
    assert [qgym.make_policy(name, env).predict(obs)[0] for name in names] == [2, 0, 0]


def test_no_policy_gains_by_leaving_dedicated_servers_idle():
    # Value iteration on a model in which every start is optional, dedicated servers' too.
    rates, dedicated, zones = np.array([2.0, 0.7, 1.3]), [1, 0, 1], [[1, 2], [2, 3], [2, 2]]
    states = [
        s
        for s in product(range(4), repeat=5)
        if can_staff(np.add(s[::2], (*s[1::2], 0)), dedicated, zones)
    ]
    number = {s: n for n, s in enumerate(states)}

    def moved(source, target):
        shift = np.subtract(np.arange(5) == target, np.arange(5) == source, dtype=int)
        return [number.get(tuple(s + shift), n) for n, s in enumerate(states)]

    starts = np.array([moved(2 * i - 1, 2 * i) for i in range(3)])
    ends = np.array([moved(2 * i, 2 * i + 1) for i in range(3)])
    flows, values = (np.array(states)[:, ::2] * rates).T, np.zeros(len(states))
    for _ in range(2000):
        chosen = values
        for _ in range(9):
            chosen = np.maximum(chosen, chosen[starts].max(axis=0))
        values = chosen + (flows[2] + (flows * (chosen[ends] - chosen)).sum(axis=0)) / 10
        gain, values = 10 * (values - chosen).max(), values - values[0]
    env = line(rates, "zoned", dedicated=dedicated, zones=zones)
    assert best(env) == pytest.approx(gain, rel=1e-6)


@pytest.mark.parametrize("zones", [NESTED, [[1, 3], [2, 3], [3, 5], [3, 5], [1, 5]]])
def test_in_random_play_the_masks_agree_with_bipartite_matching(zones):
    dedicated = [1, 0, 1, 2, 1]
    parameters = {"service_rates": [3, 2, 1, 1, 1], "dedicated": dedicated, "zones": zones}
    env = gymnasium.make("qgym/Tandem-v0", flexibility="zoned", reference_cost=0, **parameters)
    choices, (obs, info) = np.random.default_rng(0), env.reset(seed=0)
    for _ in range(1000):
        busy, blocked = obs[::2].astype(int), np.append(obs[1:-1:2], 0).astype(int)
        assert can_staff(busy + blocked, dedicated, zones)
        for i in range(5):
            jobs = busy + blocked + (np.arange(5) == i) - (np.arange(5) == i - 1)
            possible = (i == 0 or blocked[i - 1] > 0) and can_staff(jobs, dedicated, zones)
            assert info["action_mask"][i] == possible
        obs, _, _, _, info = env.step(choices.choice(np.flatnonzero(info["action_mask"])))


@pytest.mark.parametrize("policy", ["optimal", "clear_blocking", "admit_first"])
def test_hand_offs_create_and_lose_no_job(policy):
    rates = [2, 1, 3, 1, 2]
    result = qgym.evaluate(line(rates, "zoned", zones=NESTED[:3]), policy)
    flows = [rate * result.metrics[f"mean_busy_{i}"] for i, rate in enumerate(rates, 1)]
    flows += [result.metrics["admission_rate"], result.metrics["throughput"]]
    assert result.exact
    assert flows == pytest.approx([-result.cost] * 7, rel=1e-7)


def test_a_job_that_keeps_its_server_stays_for_its_service_times():
    result = qgym.evaluate(line([2, 1, 4], "full", dedicated=0, flexible=3), "clear_blocking")
    assert result.metrics["mean_sojourn"] == pytest.approx(1 / 2 + 1 + 1 / 4)
    assert result.metrics["utilisation"] == pytest.approx(1)


def test_three_single_servers_reach_22_in_39():
    assert best(line([1, 1, 1], "none")) == pytest.approx(22 / 39)


@pytest.mark.parametrize(
    "env",
    [line([2, 1], "none", dedicated=[2, 3]), line([2, 1, 4, 1], "full", dedicated=0, flexible=6)],
)
def test_the_closed_forms_match_the_chain_and_the_simulation(env):
    assert qgym.analyze(env, jobs=50_000)[0].theory == pytest.approx(best(env))
    assert_theory_matches_simulation(env, jobs=100_000)


def test_the_unit_of_time_does_not_matter():
    assert best(line([2e-6, 1e-6, 1e-6], "full")) == pytest.approx(1.77418e-6, rel=1e-5)


def test_a_line_without_flexible_servers_steps_from_departure_to_departure():
    env = gymnasium.make("qgym/Tandem-v0", flexibility="none")
    env.reset(seed=0)
    for _ in range(20):
        *_, truncated, info = env.step(3)
        assert (truncated, info["cost"], info["action_mask"].sum()) == (False, -1, 1)


def test_a_long_line_is_simulated_with_few_actions():
    env = line([1] * 10, "full", dedicated=4, flexible=45)
    assert len(qgym.make_policy("admit_first", env).system.actions) == 11
    with pytest.raises(TooLargeError):
        qgym.solve(env)
    result = short_run(env, "avoid_starving", jobs=50_000)
    assert -result.cost < 8.5 + 2 * result.half_width
    for metric in ["admission_rate", "mean_busy_1", "mean_busy_10"]:
        assert_covers(result.metrics[metric], result.metric_half_widths[metric], -result.cost)


@pytest.mark.parametrize(
    ("state", "message"),
    [([2, 0, 3, 0, 1, 1], "cannot hold"), ([0, 1, 0, 0, 0, 1], "dedicated server is free")],
)
def test_impossible_starting_states_are_refused(state, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make("qgym/Tandem-v0").reset(options={"state": state})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"service_rates": [1]}, "two or more stations"),
        ({"dedicated": [1, 1]}, "dedicated needs 1 or 3 values"),
        ({"dedicated": [1, 1, 0], "flexible": [1, 0]}, "station 3 has no server"),
        ({"flexible": [1, 1, 1]}, "flexible needs 1 or 2 values"),
        ({"flexible": 100_000}, "more than 100,000 flexible"),
        ({"flexibility": "full", "flexible": [1, 1]}, "one number"),
        ({"flexibility": "none", "flexible": 2}, "does not apply"),
        ({"flexibility": "zoned"}, "given together"),
        ({"zones": [[1, 2]]}, "given together"),
        ({"flexibility": "zoned", "zones": [[2, 4]]}, "within stations 1 to 3"),
        ({"flexibility": "zoned", "zones": [[3, 2]]}, "a first and a last station"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_system("tandem", **parameters)


FACTS = {
    "tandem": Facts(
        {
            "service_rates": [1, 2, 0.5],
            "dedicated": [1, 1, 2],
            "flexibility": "full",
            "flexible": 1,
        },
        "service_rates",
        "",
        lambda m: (m["admission_rate"], m["throughput"]),
        lambda m: [
            (m[f"mean_busy_{i}"] * x, m["throughput"]) for i, x in enumerate([1, 2, 0.5], 1)
        ],
        shapes=[{"service_rates": [1] * 5, "flexibility": "zoned", "zones": [[1, 4], [2, 3]]}],
        products=[{"service_rates": LONG_LIST}],
    ),
}
