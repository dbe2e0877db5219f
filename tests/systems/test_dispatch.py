"""The policies, the theory and the optimum."""

import math

import gymnasium
import numpy as np
import pytest
import yaml
from support import assert_covers, assert_theory_matches_simulation, short_run
from system_facts import Buffer, Facts, service_flow

import qgym
from qgym.api.estimates import summarise_output
from qgym.base.files import shipped
from qgym.base.limits import TooLargeError
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.theory import mg1
from qgym.workload import Empirical, Exponential, Uniform

WITH_VALUES = ["fifo", "lifo", "lifo_preemptive", "spt", "spt_preemptive", "srpt"]
LOMAX = {"name": "pareto", "shape": 2.0, "from_zero": True}
SKILLED = {"skills": [[2.0, 1.0], [1.0, 3.0]], "mix": [2.0, 1.0]}


def dispatch(**parameters):
    return qgym.make_system("dispatch", **parameters)


def visited(system, policy="random", steps=1500):
    """Observations along one episode."""
    env = gymnasium.make("qgym/Dispatch-v0", max_episode_steps=-1, **system.values())
    rule, seen = qgym.make_policy(policy, system), [env.reset(seed=0)[0]]
    for _ in range(steps):
        seen.append(env.step(rule.predict(seen[-1])[0])[0])
    return np.array(seen)


def decisions(system, policy, obs, **options):
    return qgym.make_policy(policy, system, **options).predict(obs)[0]


def predicted(system, policy, metric="mean_sojourn"):
    return next(p.value for p in system.theory() if (p.policy, p.metric) == (policy, metric))


# LWL is exact. The others come from an independent simulation of 10^8 jobs.
@pytest.mark.parametrize(
    ("load", "costs"),
    [
        (0.5, (1.33333, 1.671, 1.393, 1.311)),
        (0.8, (2.77778, 3.683, 2.740, 2.402)),
        (0.9, (5.26316, 7.04, 4.72, 3.96)),
    ],
)
def test_two_fifo_servers_have_their_known_costs(load, costs):
    system = dispatch(load=load)
    rows = qgym.compare(system, ["lwl", "sita", "fpi_sita", "optimal"], jobs=5_000_000)
    for row, cost in zip(rows, costs, strict=True):
        assert_covers(row.cost, row.half_width, cost)
    assert predicted(system, "lwl") == pytest.approx(costs[0], abs=5e-6)


def test_the_grid_policy_reaches_242_and_beats_every_baseline():
    best = qgym.solve("dispatch", jobs=30_000_000)
    assert best.kind == "grid"
    assert best.cost + best.half_width <= 2.42
    optimal, *others = qgym.compare("dispatch")
    assert optimal.excess == 0
    assert all(row.excess > row.excess_half_width for row in others)


def test_the_grid_problem_tends_to_the_true_one_as_the_step_shrinks():
    solved = [dispatch().optimum(step=step).details for step in (1.0, 0.5, 0.25, 0.125)]
    assert all(0 < d["grid_upper"] - d["grid_lower"] < 1e-3 * d["grid_lower"] for d in solved)
    costs = np.array([d["grid_upper"] for d in solved])
    # Linear interpolation errs by the square of the step.
    np.testing.assert_allclose(np.diff(costs)[:-1] / np.diff(costs)[1:], 4, rtol=0.15)
    assert costs[-1] + np.diff(costs)[-1] / 3 == pytest.approx(2.402, abs=0.005)


def test_with_equal_sizes_the_grid_finds_least_work_left():
    grid, lwl = qgym.compare(dispatch(sizes="deterministic"), ["optimal", "lwl"])
    assert grid.cost == pytest.approx(lwl.cost, rel=1e-3)


def test_the_grid_policy_copes_with_jobs_longer_than_its_grid():
    system = dispatch(sizes={"name": "lognormal", "scv": 8})
    policy = qgym.make_policy("optimal", system, step=1, limit=60)
    # Server 0 stays free for short jobs, however long the other queue or the new job.
    assert policy.predict([[0.5, 1e4, 500, 1, 9], [0.5, 1e4, 0.1, 1, 9]])[0].tolist() == [1, 0]
    # Even so, it does not stand idle while work waits.
    assert policy.predict([0, 1e4, 3, 0, 9])[0] == 0


@pytest.mark.parametrize("servers", [{"servers": 3}, {"speed": [3, 1]}, {"speed": [1, 3]}])
def test_the_grid_serves_three_servers_and_unequal_speeds(servers):
    optimal, *others = qgym.compare(dispatch(**servers), ["optimal", "lookahead", "lwl"])
    assert optimal.excess == 0
    assert all(row.excess > row.excess_half_width for row in others)


@pytest.mark.parametrize(
    "beyond",
    [
        {"servers": 7},
        {"servers": 4, "speed": [1, 1, 1, 2]},
        {"servers": 4, "load": 0.999},
        {"discipline": "srpt"},
        {"queue_specific": True},
        {"arrivals": "batch"},
        {"episode_jobs": 10},
        {"sizes": LOMAX},
        {"load": 0.999},
    ],
)
def test_the_grid_says_where_it_does_not_apply(beyond):
    with pytest.raises(TooLargeError):
        qgym.solve(dispatch(**beyond))


@pytest.mark.parametrize(
    "parameters",
    [
        {"servers": 3},
        *({"discipline": d, "speed": [1, 2], "sizes": "uniform"} for d in [*WITH_VALUES, "ps"]),
        {"discipline": "srpt", "sizes": Empirical(samples=[0, 0.3, 0.3, 1, 4]), "speed": [0.7, 3]},
        {"sizes": "deterministic", "servers": 3},
        {"queue_specific": True, "discipline": "srpt", "speed": [1, 1.5], "load": 0.4},
        {"queue_specific": True, "sizes": Empirical(samples=[1, 2, 2, 5]), "discipline": "spt"},
        {**SKILLED, "discipline": "spt_preemptive", "load": 0.5},
        {**SKILLED, "queue_specific": True, "load": 0.5},
    ],
)
def test_theory_matches_simulation(parameters):
    assert_theory_matches_simulation(dispatch(**{"load": 0.7, **parameters}), jobs=400_000)


def test_theory_matches_simulation_with_a_heavy_tail():
    # `analyze` withholds the intervals of so short a run, so they are computed from its output.
    system = dispatch(queue_specific=True, sizes=LOMAX | {"shape": 3.0}, load=0.6)
    assert system.theory()
    for prediction in system.theory():
        policy = qgym.make_policy(prediction.policy, system)
        result = summarise_output(policy, simulate(policy, Run(jobs=400_000)))
        metric = prediction.metric
        assert_covers(result.metrics[metric], result.metric_half_widths[metric], prediction.value)


def test_minimum_effort_makes_the_queues_of_the_papers_first_table():
    for sizes, least in [
        (Exponential(), Exponential(mean=1 / 3)),
        (LOMAX, LOMAX | {"shape": 6.0}),
    ]:
        system = dispatch(servers=3, queue_specific=True, sizes=sizes, discipline="srpt")
        mean = dispatch(sizes=least).sizes.moment(1)
        expected = mg1.mean_sojourn(0.8 / mean, least, "srpt")
        assert predicted(system, "min_effort") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("parameters", "capacity"),
    [
        # Server 1 does the second type, and shares the first so that both servers are full.
        (SKILLED, 27 / 7),
        # The least of exponential times with rates 1 / p and 4 / (1 - p) is longest at p = 1 / 3.
        ({"queue_specific": True, "speed": [1, 4]}, 9),
        ({"queue_specific": True, "sizes": Uniform()}, 3),
    ],
)
def test_the_load_is_measured_against_the_best_use_of_the_servers(parameters, capacity):
    dispatch(**parameters, arrival_rate=capacity * 0.9999)
    with pytest.raises(ValueError, match="unstable"):
        dispatch(**parameters, arrival_rate=capacity * 1.0001)


@pytest.mark.parametrize(
    ("discipline", "same_as"),
    [("fifo", "lwl"), ("lifo_preemptive", "jsq"), ("lifo_preemptive", "myopic")],
)
def test_fpi_from_the_random_split_is_a_classic_rule(discipline, same_as):
    system = dispatch(servers=3, load=0.9, discipline=discipline, visible_jobs=4)
    obs = visited(system)
    for ties in ("first", "last"):
        ours, theirs = (decisions(system, name, obs, ties=ties) for name in ("fpi_random", same_as))
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("discipline", WITH_VALUES[1:])
def test_fpi_and_myopic_choose_the_least_admission_cost(discipline):
    speeds, shares, depth = np.array([1.0, 2.0]), np.array([0.25, 0.75]), 64
    system = dispatch(speed=speeds, discipline=discipline, visible_jobs=depth)
    obs = visited(system, steps=300)

    def costs(row, rate):
        lists = row[5:].reshape(-1, 2, depth)
        for i in range(2):
            left, initial = (part[i, : int(row[3 + i])][::-1] for part in (lists[0], lists[-1]))
            queue = rate * shares[i], Exponential(mean=1 / speeds[i]), discipline
            yield mg1.admission_cost(row[2] / speeds[i], left, *queue, initial=initial)

    for rate, policy, options in [(2.4, "fpi_random", {"split": shares}), (0, "myopic", {})]:
        exact = np.array([list(costs(row, rate)) for row in obs])
        chosen = exact[np.arange(len(obs)), decisions(system, policy, obs, **options)]
        # The compiled rule interpolates its integrals.
        np.testing.assert_allclose(chosen, exact.min(axis=1), rtol=1e-4)


@pytest.mark.parametrize("discipline", ["fifo", "srpt"])
def test_a_table_gives_any_static_policy_and_fpi_improves_on_it(discipline):
    system = dispatch(discipline=discipline, load=0.6)
    plan = {"cuts": [1.5], "table": [[3, 1], [1, 4]]}
    static, improved = qgym.compare(
        system, [{"name": "static", **plan}, {"name": "fpi", "base": "static", **plan}]
    )
    short = Exponential().partial_moment(1, 1.5)
    busy = static.metrics["utilisation_0"], static.metric_half_widths["utilisation_0"]
    assert_covers(*busy, 1.2 * (0.75 * short + 0.2 * (1 - short)))
    assert improved.cost < 0.9 * static.cost
    obs, cut = visited(system, steps=300), Exponential().quantile(0.5, 1)
    as_sita = decisions(system, "fpi", obs, base="static", cuts=[cut], table=np.eye(2))
    np.testing.assert_array_equal(as_sita, decisions(system, "fpi_sita", obs))


@pytest.mark.parametrize("discipline", ["fifo", "spt", "spt_preemptive", "srpt", "ps"])
def test_optimised_sita_is_the_best_of_all_cuts(discipline):
    system = dispatch(sizes=Uniform(), speed=[1, 2], load=0.6, discipline=discipline)

    def sojourn(cut):
        parts = [(cut / 2, Uniform(high=cut)), (1 - cut / 2, Uniform(low=cut / 2, high=1))]
        return sum(share * mg1.mean_sojourn(1.8 * share, x, discipline) for share, x in parts)

    from scipy.optimize import minimize_scalar

    least = minimize_scalar(sojourn, bounds=(0.3, 1.45), options={"xatol": 1e-4}).fun
    assert predicted(system, "sita_optimal") == pytest.approx(least, rel=1e-5)


def test_optimised_sita_copes_with_a_very_heavy_tail():
    system = dispatch(sizes={"name": "pareto", "shape": 1.2}, discipline="srpt")
    assert predicted(system, "sita_optimal") <= predicted(system, "sita") < math.inf


@pytest.mark.parametrize(
    "parameters",
    [{"skills": [[1, 5], [1, 3]]}, {"queue_specific": True, "speed": [1, 4], "discipline": "srpt"}],
)
def test_balanced_fpi_carries_a_load_that_minimum_effort_cannot(parameters):
    system = dispatch(**parameters, load=0.92)
    assert not qgym.make_policy("min_effort", system).stable
    policy = qgym.make_policy("fpi_balanced", system)
    policy.stable = None
    row = short_run(system, policy, 1_000_000)
    assert row.stable
    assert max(row.metrics["utilisation_0"], row.metrics["utilisation_1"]) < 0.98


def test_switch_and_card_rank_the_backlogs():
    system = dispatch(servers=5)
    obs = visited(system)
    order, rows = np.argsort(obs[:, :5], axis=1, kind="stable"), np.arange(len(obs))
    band = np.searchsorted(Exponential().quantile(np.arange(1, 5) / 5, 1), obs[:, 5])
    np.testing.assert_array_equal(decisions(system, "sita_switch", obs), order[rows, band])
    cuts = Exponential().quantile(np.arange(0.5, 5) / 5, 1)
    band = np.searchsorted(cuts, obs[:, 5])
    rank = np.maximum(band - 1, 0)
    rank += (band % 5 > 0) & (obs[rows, order[rows, rank]] > 0.5 * cuts[rank] / math.sqrt(0.2))
    np.testing.assert_array_equal(decisions(system, "card", obs, threshold=0.5), order[rows, rank])


def test_many_servers_reach_their_mean_field_limits():
    system = dispatch(servers=2000, load=0.7)
    sampled, idle = (short_run(system, name, 1_000_000) for name in ("power_of_d", "jiq"))
    # The error of the mean field is of order 1 / servers, which is within the interval.
    assert_covers(sampled.cost, sampled.half_width, sum(0.7 ** (2**i - 2) for i in range(1, 9)))
    assert idle.metrics["mean_wait"] == pytest.approx(0, abs=1e-9)
    assert_covers(idle.metrics["utilisation"], idle.metric_half_widths["utilisation"], 0.7)


def test_sampling_every_server_is_least_work_left():
    system = dispatch(servers=4)
    sampled = short_run(system, {"name": "power_of_d", "d": 4, "by": "backlog"})
    assert sampled.cost == pytest.approx(short_run(system, "lwl").cost, rel=1e-9)


def test_the_shared_queue_is_srpt_and_dispatching_comes_close_to_it():
    alone = qgym.evaluate(dispatch(servers=1, speed=2), "shared_srpt")
    assert_covers(alone.cost, alone.half_width, mg1.mean_sojourn(1.6, {"mean": 0.5}, "srpt"))
    shared, fpi = qgym.compare(dispatch(discipline="srpt"), ["shared_srpt", "fpi_random"])
    assert shared.kind == "bound"
    assert 1.01 < fpi.cost / shared.cost < 1.06
    # Equal jobs are never preempted, so the shared queue is M/D/2, as is least work left.
    equal = dispatch(sizes="deterministic")
    ours, theirs = (short_run(equal, name, 200_000) for name in ("shared_srpt", "lwl"))
    assert ours.cost == pytest.approx(theirs.cost, rel=2e-3)


def test_lwl_with_queue_specific_sizes_is_unstable_beyond_its_capacity():
    rng, difference, accepted = np.random.default_rng(0), np.zeros(20_000), []
    for _ in range(60):
        first, second = rng.exponential(size=(2, len(difference)))
        left = difference + first < second
        accepted.append(np.where(left, first, second).mean())
        difference += np.where(left, first, -second)
    limit = 0.5 / np.mean(accepted[20:])
    below, beyond = (dispatch(queue_specific=True, load=limit * f) for f in (0.98, 1.02))
    assert qgym.make_policy("lwl", below).stable
    assert (below.fallback, beyond.fallback) == ("lwl", "min_effort")
    lwl, fpi = qgym.compare(beyond, ["lwl", "fpi_min_effort"])
    assert (lwl.stable, lwl.cost) == (False, math.inf)
    assert fpi.cost < predicted(beyond, "min_effort")
    # The simulation finds it too, when it is not told.
    unknown = qgym.make_policy("lwl", dispatch(queue_specific=True, load=0.97))
    unknown.stable = None
    assert not qgym.evaluate(unknown.system, unknown).stable


@pytest.mark.parametrize(
    ("parameters", "policy", "stable"),
    [
        ({"speed": [1, 3], "load": 0.5}, "rr", False),
        ({"speed": [1, 3], "load": 0.49}, "rr", True),
        ({}, {"name": "random", "split": [2, 1]}, False),
        ({"queue_specific": True, "load": 0.55}, "jsq", False),
        ({"servers": 3, "speed": [1, 1, 10], "load": 0.51}, "power_of_d", False),
        ({"servers": 3, "speed": [1, 1, 10], "load": 0.49}, "power_of_d", True),
    ],
)
def test_known_stability(parameters, policy, stable):
    assert qgym.make_policy(policy, dispatch(**parameters)).stable is stable


def test_infinite_means_are_reported_as_infinite():
    for policy in ("random", "rr", "sita", "jiq"):
        row = qgym.evaluate(dispatch(sizes=LOMAX, load=0.3), policy)
        assert (row.cost, row.stable) == (math.inf, True)
    assert qgym.evaluate(dispatch(sizes=LOMAX), "fpi_sita").cost == math.inf
    assert qgym.evaluate(dispatch(sizes=LOMAX | {"shape": 1.4}, load=0.3), "lwl").cost == math.inf
    assert math.isfinite(short_run(dispatch(sizes=LOMAX, load=0.3), "lwl").cost)
    assert math.isfinite(short_run(dispatch(sizes=LOMAX, discipline="srpt"), "random").cost)


def test_parks_benchmark_is_scored_by_episodes():
    config = yaml.safe_load((shipped("configs") / "env" / "park.yaml").read_text())
    assert config.keys() == {"name", *dispatch().values()}
    assert qgym.evaluate({**config, "episode_jobs": None}, "lwl").cost == math.inf
    rng, episodes, speeds = np.random.default_rng(0), 1000, np.linspace(0.15, 1.05, 10)
    backlogs, total, rows = np.zeros((episodes, 10)), np.zeros(episodes), np.arange(episodes)
    for _ in range(1000):
        backlogs = np.maximum(backlogs - rng.exponential(55, (episodes, 1)), 0)
        ends = backlogs + 100 * (1 + rng.pareto(1.5, (episodes, 1))) / speeds
        backlogs[rows, ends.argmin(axis=1)] = ends.min(axis=1)
        total += ends.min(axis=1) / 1000
    # An episode's mean has an infinite variance, so the two samples are compared by rank.
    from scipy.stats import mannwhitneyu

    with pytest.warns(qgym.ShortRunWarning, match="heavy tail"):
        policy = qgym.evaluate(config, "lwl", replications=2, jobs=1).controller
    ours = summarise_output(policy, simulate(policy, Run(replications=300, jobs=1))).replicates
    assert mannwhitneyu(ours, total).pvalue > 1e-3


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"load": 1.0}, "load must be"),
        ({"arrival_rate": 2.0}, "unstable"),
        ({"load": 0.5, "arrival_rate": 1.0}, "not both"),
        ({"speed": [1, 2, 3]}, "speed needs 1 or 2"),
        ({"speed": 1e-300}, "must lie between"),
        ({"discipline": "fcfs"}, "unknown discipline"),
        ({"skills": [[1, 2, 3]]}, "skills needs 1 or 2"),
        ({"skills": [[1, 2]], "mix": [1, 1]}, "mix needs"),
        ({"trace": {"path": "absent.csv"}}, "cannot read"),
    ],
)
def test_bad_parameters_are_refused(parameters, words):
    with pytest.raises(ValueError, match=words):
        dispatch(**parameters)


def test_sizes_are_refused_beside_a_trace_that_has_them(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,size\n0,1\n1,1\n")
    with pytest.raises(ValueError, match="sizes or trace"):
        dispatch(trace=str(path), sizes="uniform")


@pytest.mark.parametrize(
    ("parameters", "policy", "words"),
    [
        ({}, {"name": "random", "split": [1]}, "split needs 2"),
        ({}, {"name": "fpi_random", "split": [1, 0]}, "unstable"),
        ({}, {"name": "fpi", "cuts": [1]}, "random takes no cuts"),
        ({}, {"name": "static", "cuts": [1], "table": [[1, 1]]}, "one row more"),
        ({}, {"name": "power_of_d", "d": 3}, "at most the 2"),
        ({}, {"name": "optimal", "step": 40}, "below the grid"),
        ({}, {"name": "optimal", "step": 1e-4}, "states"),
        ({"speed": [1, 2]}, "card", "one speed"),
        ({"queue_specific": True}, "sita", "common"),
        ({"discipline": "ps"}, "fpi_random", "processor sharing"),
        ({"discipline": "lifo"}, "lookahead", "FIFO"),
    ],
)
def test_bad_policies_are_refused(parameters, policy, words):
    with pytest.raises(ValueError, match=words):
        qgym.make_policy(policy, dispatch(**parameters))


FACTS = {
    "dispatch": Facts(
        {
            "speed": 2,
            "arrival_rate": 2,
            "sizes": {"name": "gamma", "mean": 1.5, "scv": 2},
            "arrivals": "batch",
        },
        "arrival_rate",
        "sizes",
        lambda m: (2, m["throughput"]),
        lambda m: [(2 * 1.5, service_flow(m, 2, 2))],
        cost=1,
        queued=False,
        own_tests=["test_the_grid_policy_reaches_242_and_beats_every_baseline"],
        buffer=Buffer("dispatching.dispatch.fifo._MOST_JOBS", {}, "jobs_1", 2 - 2 / 1.5),
        shapes=[
            {"discipline": "spt_preemptive", "visible_jobs": 2},
            {"discipline": "ps", "visible_jobs": 2, "servers": 3},
            {"skills": [[1, 2], [2, 1]], "episode_jobs": 3},
            {"slots": 3},
            {"discipline": "srpt", "visible_jobs": 2, "size_error": 1, "dispatchers": 2},
        ],
        products=[
            {"servers": 20_000, "skills": [[1.0]] * 20_000},
            {"servers": 20_000, "dispatchers": 20_000},
            {"servers": 100_000, "discipline": "srpt", "visible_jobs": 4096},
        ],
    ),
}
