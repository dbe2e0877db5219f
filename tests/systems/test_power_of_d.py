import math

import gymnasium
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_covers, assert_theory_matches_simulation, short_run
from system_facts import Buffer, Facts, service_flow

import qgym
from qgym.api.estimates import summarise_output
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.theory.mean_field import MeanField, hyperexponential
from qgym.workload import Coxian, Erlang

# Table 1: the load, the ratio of speeds, the fast fraction, d, the fast share, and the sizes.
CASES = {
    1: (0.26754, 1.34, 0.6, 2, 0.1692, Erlang(phases=4)),
    4: (0.57975, 1.9541, 0.5, 5, 0.53563, Erlang(phases=8)),
    6: (0.66992, 2.2192, 0.6, 3, 0.71812, Erlang(phases=2)),
    7: (0.65294, 2.0177, 0.4, 5, 0.57074, hyperexponential(4)),
    9: (0.75905, 1.6631, 0.3, 3, 0.38569, hyperexponential(8)),
}


def env(**parameters):
    return {"name": "power_of_d", **parameters}


def case(number):
    load, ratio, fast, choices, share, sizes = CASES[number]
    parameters = {"load": load, "speeds": [ratio, 1], "fractions": [fast, 1 - fast]}
    return {**parameters, "choices": choices, "sizes": sizes}, [share, 1 - share]


@pytest.mark.parametrize(("number", "sojourn"), [(1, 1.490175), (7, 1.251373), (9, 2.354227)])
def test_the_mean_field_matches_an_independent_computation(number, sojourn):
    parameters, split = case(number)
    assert MeanField(**parameters).mean_sojourn(split) == pytest.approx(sojourn, abs=5e-7)


@pytest.mark.parametrize(
    ("d", "share", "sojourn"), [(2, 0.702360, 1.87865), (10, 0.698190, 1.0836)]
)
def test_the_optimal_split_for_exponential_sizes(d, share, sojourn):
    split = MeanField(choices=d, sizes=hyperexponential(8)).exponential_split()
    assert split == pytest.approx([share, 1 - share], abs=5e-7)
    assert MeanField(choices=d).mean_sojourn(split) == pytest.approx(sojourn, abs=5e-6)


@pytest.mark.parametrize("load", [1e-4, 0.5, 0.99, 0.999999])
@pytest.mark.parametrize("d", [2, 3, 50])
def test_exponential_sizes_give_the_doubly_exponential_tail(load, d):
    (tail,) = MeanField(load=load, speeds=[1], choices=d).tails([1])
    powers = (float(d) ** np.arange(1, len(tail) + 1) - 1) / (d - 1)
    np.testing.assert_allclose(tail, load**powers, rtol=1e-6, atol=1e-18)


@pytest.mark.parametrize("sizes", [Erlang(phases=5), hyperexponential(8, 0.2)])
def test_the_tail_with_one_choice_sums_to_pollaczek_and_khinchine(sizes):
    (tail,) = MeanField(load=0.9, speeds=[1], choices=1, sizes=sizes).tails([1])
    assert tail.sum() == pytest.approx(0.9 + 0.81 * sizes.moment(2) / 0.2, rel=1e-9)


@pytest.mark.parametrize("sizes", [Coxian.create(scv=0.4), hyperexponential(8)])
def test_the_papers_equations_come_to_rest_at_the_fixed_point_within_the_warm_up(sizes):
    load, d, levels = 0.8, 2, 45
    start, generator = sizes.representation()

    def drift(_, flat):
        z = flat.reshape(levels, -1)
        sums, above = z.sum(axis=1, keepdims=True), np.vstack([z[1:], 0 * start])
        joining = np.vstack(
            [(1 - sums[0] ** d) * start, -np.diff(z, axis=0) * (sums[:-1] + sums[1:])]
        )
        return (load * joining + z @ generator - np.outer(above @ generator.sum(1), start)).ravel()

    parameters = {"load": load, "speeds": [1], "choices": d, "sizes": sizes}
    warmup = (
        qgym.make_system("power_of_d", servers=1000, **parameters).get_time_scales({}).startup / 800
    )
    times = [warmup, 10 * warmup]
    path = solve_ivp(
        drift, (0, times[1]), np.zeros(levels * len(start)), t_eval=times, rtol=1e-9, atol=1e-12
    )
    warm, rested = path.y.T.reshape(2, levels, -1).sum(axis=2)
    (tail,) = MeanField(**parameters).tails([1])
    np.testing.assert_allclose(rested[: len(tail)], tail, atol=1e-7)
    assert warm.sum() == pytest.approx(tail.sum(), rel=1e-3)


@pytest.mark.parametrize(("scv", "share"), [(1, 0.5), (4, 0.5), (8, 0.1), (100, 0.9)])
def test_the_hyperexponential_has_the_moments_asked_for(scv, share):
    sizes = hyperexponential(scv, share)
    assert (sizes.moment(1), sizes.variability()) == pytest.approx((1, scv))
    assert sizes.probabilities[0] / sizes.rates[0] == pytest.approx(share)
    assert sizes.rates[0] >= sizes.rates[1]


@pytest.mark.parametrize("load", [0.05, 0.4, 0.7, 0.99])
@pytest.mark.parametrize("d", [2, 20])
def test_no_split_on_a_grid_beats_the_optimal_one(load, d):
    field = MeanField(load=load, choices=d, sizes=hyperexponential(8))
    grid = [field.mean_sojourn([p, 1 - p]) for p in np.linspace(0.6, 1, 401)]
    assert field.mean_sojourn(field.optimal_split()) <= min(grid) * (1 + 1e-12) < math.inf


@pytest.mark.parametrize("load", [0.1, 0.3, 0.6, 0.95])
def test_the_square_root_formula_drops_slow_classes_and_is_then_optimal_for_one_choice(load):
    field = MeanField(load=load, speeds=[1, 9, 4, 4], fractions=[3, 1, 2, 1], choices=1)
    split = field.random_within_split()
    assert split == pytest.approx(field.optimal_split(), abs=1e-7)
    assert (split[0] == 0) == (load < 0.5)


@pytest.mark.parametrize(("number", "servers", "error"), [(4, 40, 2.290e-2), (6, 80, 1.415e-2)])
def test_small_systems_exceed_the_mean_field_as_in_table_2(number, servers, error):
    parameters, split = case(number)
    result = qgym.evaluate(
        env(servers=servers, **parameters), {"name": "split", "shares": split}, jobs=3_000_000
    )
    limit = MeanField(**parameters).mean_sojourn(split)
    assert_covers(result.cost / limit - 1, result.half_width / limit, error)


@pytest.mark.parametrize(("number", "servers", "error"), [(9, 1280, 2.372e-3), (1, 20_000, 0)])
def test_large_systems_reach_the_mean_field(number, servers, error):
    parameters, split = case(number)
    policy = qgym.make_policy("split", env(servers=servers, **parameters), shares=split)
    # `evaluate` would ask for longer batches, though the replications are independent.
    result = summarise_output(policy, simulate(policy, Run(jobs=4_000_000)))
    limit = MeanField(**parameters).mean_sojourn(split)
    assert_covers(result.cost, result.half_width, limit * (1 + error))


@pytest.mark.parametrize("servers", [40, 40_000])
def test_a_step_touches_a_number_of_entries_that_does_not_grow_with_the_servers(servers):
    from qgym.base.streams import seed_streams

    system = qgym.make_system("power_of_d", servers=servers)
    state, rng = system.initial_state(np.array([2.0, 2.0, 2.0, 2.0])), seed_streams(0)
    totals, touched = np.zeros(system.totals_size), 0
    for job in range(200):
        before = state.copy()
        system.dynamics.step(state, job % 2, system.constants, rng, totals)
        touched += (state != before).sum()
    assert len(system.observed) == 4
    assert touched / 200 < 40


@pytest.mark.parametrize("sizes", ["exponential", {"name": "uniform", "low": 1, "high": 5}])
def test_one_choice_makes_independent_mg1_queues(sizes):
    parameters = env(servers=7, speeds=[3, 2, 1], choices=1, load=0.6, sizes=sizes)
    assert_theory_matches_simulation(parameters, jobs=400_000)


@pytest.mark.parametrize("policy", ["jsq", "sed"])
def test_one_server_in_each_class_is_the_routing_system(policy):
    exact = qgym.evaluate({"name": "routing", "service_rates": [1.5, 0.5], "load": 0.7}, policy)
    result = qgym.evaluate(env(servers=2, speeds=[3, 1], choices=1, load=0.7), policy)
    assert_covers(result.cost, result.half_width, exact.metrics["mean_sojourn"])
    for name in ("mean_jobs", "utilisation_0", "utilisation_1"):
        assert_covers(result.metrics[name], result.metric_half_widths[name], exact.metrics[name])


def test_sampling_the_whole_class_is_jsq():
    exact = qgym.evaluate({"name": "routing", "service_rates": [1, 1, 1], "load": 0.6}, "jsq")
    result = qgym.evaluate(env(servers=3, speeds=[1], choices=3, load=0.6), "proportional")
    assert_covers(result.cost, result.half_width, exact.metrics["mean_sojourn"])


def test_littles_law_and_flow_conservation():
    result = qgym.evaluate(env(sizes={"scv": 2}), "sed")
    metrics, widths = result.metrics, result.metric_half_widths
    assert_covers(metrics["mean_jobs"], widths["mean_jobs"], 32 * result.cost)
    for k, speed in enumerate([4 / 3, 2 / 3]):
        offered = 32 * metrics[f"share_{k}"] / (20 * speed)
        assert_covers(metrics[f"utilisation_{k}"], widths[f"utilisation_{k}"], offered)


def test_the_time_unit_does_not_matter():
    slow, fast = (short_run(env(sizes={"mean": mean}), "optimal_split") for mean in (1024, 1))
    assert slow.cost == pytest.approx(1024 * fast.cost)


def test_an_overloaded_class_is_reported_as_unstable():
    for policy in [{"name": "split", "shares": [1, 1]}, lambda obs: 1]:
        result = qgym.evaluate(env(servers=4), policy, jobs=80_000)
        assert (result.stable, result.cost) == (False, math.inf)


def test_a_queue_that_outgrows_the_pool_keeps_every_job():
    parameters = {"servers": 2, "choices": 1, "speeds": [1, 1], "sizes": "deterministic"}
    game = gymnasium.make("qgym/PowerOfD-v0", max_episode_steps=-1, **parameters)
    game.reset(seed=0, options={"state": [100, 0, 0, 0]})
    backlog = 100.0
    for _ in range(2000):
        obs, reward, _, _, info = game.step(0)
        assert -reward == pytest.approx(backlog + 1)
        backlog = max(backlog + 1 - info["elapsed"], 0)
        assert obs[0] == math.ceil(backlog)
    assert obs[0] > 500


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: qgym.make_system("power_of_d", servers=5, choices=3), "one gets 2 of the 5"),
        (lambda: qgym.make_system("power_of_d", fractions=[1, 2, 3]), "needs 1 or 2 values"),
        (lambda: qgym.make_system("power_of_d", load=1), "load must be"),
        (lambda: qgym.solve(env(sizes={"name": "pareto", "shape": 2})), "finite variance"),
        (lambda: qgym.make_policy("optimal_split", env(sizes="lognormal")), "phase-type"),
        (lambda: qgym.make_policy("split", env(), shares=[1]), "needs 2 weights"),
        (lambda: MeanField().tails([0, 1]), "the load 2.4"),
        (lambda: hyperexponential(0.5), "scv must be 1 or more"),
        (lambda: gymnasium.make("qgym/PowerOfD-v0").reset(options={"state": [1e9] * 4}), "state"),
    ],
)
def test_bad_input_is_refused_by_name(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


FACTS = {
    "power_of_d": Facts(
        {"servers": 30, "speeds": [3, 1], "fractions": [1, 2], "load": 0.7, "sizes": {"mean": 2}},
        "",
        "sizes",
        lambda m: (10.5, service_flow(m, 9, 6)),
        lambda m: [(m["mean_jobs"], 10.5 * m["mean_sojourn"])],
        cost=1,
        queued=False,
        solvable=False,
        buffer=Buffer("dispatching.power_of_d._MOST_ENTRIES", {}, "average_1", (10.5 - 6) / 20),
        slow_baselines=["exponential_split", "optimal_split"],
        slow_theory=True,
    ),
}
