import pickle
from collections import deque

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import assert_covers, assert_theory_matches_simulation
from system_facts import LONG_LIST, Facts

import qgym
from qgym.solvers.exact import evaluate_exactly
from qgym.systems.retrial.phases import in_series
from qgym.theory.retrial import PriorityQueue
from qgym.workload import Coxian, Deterministic, Erlang, Exponential, Gamma, Hyperexponential

RETRIAL = Erlang(mean=2 / 3, phases=2)
SECTION_6 = {"arrival_rates": (0.35, 0.175), "services": (Exponential(), Gamma(mean=2, scv=2))}
PAPER = PriorityQueue(**SECTION_6, retrial=RETRIAL)
# The empty probability, the mean queue and orbit, and the mean waits.
VALUES = [0.211188, 0.753846, 2.43176, 2.15385, 13.8958]
METRICS = ["empty_fraction", "mean_queue_0", "mean_orbit_1", "mean_wait_0", "mean_wait_1"]
LIGHT = {"arrival_rates": (0.2, 0.1), "queue_costs": (4, 2)}


def system(**parameters):
    return qgym.make_system("priority_retrial", **parameters)


def test_the_closed_forms_match_independent_values():
    ours = [PAPER.empty, PAPER.mean_queue, PAPER.mean_orbit, *PAPER.mean_waits]
    assert ours == pytest.approx(VALUES, rel=3e-6)


def test_the_chain_matches_them_with_the_same_two_moments():
    phased = system(services=[{"mean": 1}, {"mean": 2, "scv": 2}])
    m = qgym.evaluate(phased, "priority", method="exact", solver={"cut": [45, 1, 1, 220]}).metrics
    assert [m[name] for name in METRICS] == pytest.approx(VALUES, rel=5e-6)
    assert m["mean_idle_orbit"] == pytest.approx(PAPER.mean_idle_orbit, rel=5e-6)


def test_the_job_level_system_matches_them_with_the_papers_gamma_service():
    row = qgym.evaluate(system(**SECTION_6), "priority", jobs=4_000_000)
    assert not row.exact
    for name, value in zip(METRICS, VALUES, strict=True):
        assert_covers(row.metrics[name], row.metric_half_widths[name], value)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"services": [{"name": "uniform"}, {"name": "lognormal", "mean": 2, "scv": 0.5}]},
        {"services": Deterministic(), "retrial": Deterministic(mean=1.5)},
    ],
)
def test_theory_matches_simulation(parameters):
    assert_theory_matches_simulation(system(**parameters))


def test_the_generating_functions_match_the_chain():
    times = {"services": (Erlang(), Hyperexponential.create(mean=2, scv=2)), "retrial": RETRIAL}
    policy = qgym.make_policy("priority", system(**LIGHT, **times))
    exact = evaluate_exactly(policy, cut=[30, 1, 1, 60])
    queue = PriorityQueue(arrival_rates=LIGHT["arrival_rates"], **times)
    for z in [0, 0.4, 0.95, 1]:
        ours = [queue.queue_pgf(z), queue.orbit_pgf(z)]
        assert ours == pytest.approx(exact.occupancy @ z ** exact.space.states[:, [0, 3]], rel=1e-7)


def waits_in_section_6(count, rng):
    """Each customer's wait, by class, from a simulation that shares no code with the package."""
    times, kinds = np.cumsum(rng.exponential(1 / 0.525, count)), rng.random(count) < 1 / 3
    sizes = np.where(kinds, rng.gamma(0.5, 4, count), rng.exponential(1, count))
    waits, lines, now, coming = np.full(count, np.nan), (deque(), deque()), 0.0, 0
    while True:
        while coming < count and times[coming] <= now:
            lines[int(kinds[coming])].append(coming)
            coming += 1
        if coming == count:
            return [waits[(kinds == kind) & ~np.isnan(waits)] for kind in (0, 1)]
        if lines[0]:
            job = lines[0].popleft()
        elif lines[1] and (fetched := now + rng.gamma(2, 1 / 3)) < times[coming]:
            job, now = lines[1].popleft(), fetched
        else:
            job, now, coming = coming, times[coming], coming + 1
        waits[job] = now - times[job]
        now += sizes[job]


def test_the_transforms_of_the_waits_match_a_simulation_and_the_means():
    transforms = PAPER.queue_wait_transform, PAPER.orbit_wait_transform
    samples = waits_in_section_6(400_000, np.random.default_rng(0))
    for transform, waits, mean in zip(transforms, samples, PAPER.mean_waits, strict=True):
        assert (1 - transform(1e-5)) / 1e-5 == pytest.approx(mean, rel=1e-3)
        for s in [0.1, 1]:
            batches = [batch.mean() for batch in np.array_split(np.exp(-s * waits), 16)]
            assert_covers(np.mean(batches), 2.13 * np.std(batches, ddof=1) / 4, transform(s))


def test_a_hyperexponential_time_keeps_its_transform_in_series():
    mixture = Hyperexponential(rates=(1, 5, 0.2, 5, 9), probabilities=(0.4, 0.1, 0.3, 0.2, 0))
    finish, advance = in_series(mixture)
    series = Coxian(rates=finish + advance, proceed=(advance / (finish + advance))[:-1])
    assert [series.transform(s) for s in (0.1, 3)] == pytest.approx(
        [mixture.transform(s) for s in (0.1, 3)]
    )


def test_a_general_retrial_time_has_an_exact_optimum():
    erlang, gamma = (
        qgym.solve(system(**LIGHT, retrial=time)) for time in (RETRIAL, Gamma(mean=2 / 3, scv=0.5))
    )
    assert (erlang.kind, gamma.kind) == ("exact", "exact")
    assert gamma.cost == pytest.approx(erlang.cost, rel=1e-6)
    timed = system(retrial=Deterministic(mean=2), **LIGHT)
    best = qgym.solve(timed)
    row = qgym.evaluate(timed, best.controller)
    assert not row.exact
    assert_covers(row.cost, row.half_width, best.cost)


def test_service_phases_make_the_optimum_a_bound_and_general_service_has_none():
    phased = system(**LIGHT, services=Erlang(mean=1.2))
    assert qgym.solve(phased).kind == "bound"
    assert qgym.solve(phased.replace(show_phases=True)).kind == "exact"
    with pytest.raises(ValueError, match="needs phase-type service times"):
        qgym.solve(system(**SECTION_6))


def test_with_two_orbits_flows_balance_and_the_optimum_gains():
    light = {"arrival_rates": (0.1, 0.05), "queue_costs": 6}
    one, two = (
        qgym.solve(system(**light, may_orbit=may), tolerance=1e-4) for may in ([False, True], True)
    )
    m = two.metrics
    assert [m["throughput"], m["busy_0"], m["busy_1"]] == pytest.approx([0.15, 0.1, 0.1], rel=1e-3)
    assert m["mean_orbit_0"] > 0 == one.metrics["mean_orbit_0"]
    assert two.cost < one.cost


def test_an_orbit_that_cannot_drain_is_unstable_and_a_share_in_the_queue_mends_it():
    slow = system(retrial=Deterministic(mean=2))
    # The server idles 3.54 for each customer fetched and has 0.3 to spare: at most 69% may orbit.
    assert not qgym.evaluate(slow, {"name": "priority", "share": 0.3}).stable
    assert qgym.make_policy("priority", slow, share=0.32).stable
    idle = (np.exp(2 * 0.525) - 1) / 0.525
    row = qgym.evaluate(slow, {"name": "priority", "share": 0.6})
    empty = 0.3 - idle * 0.175 * 0.7 * 0.4
    assert_covers(row.metrics["empty_fraction"], row.metric_half_widths["empty_fraction"], empty)
    assert {prediction.policy for prediction in slow.theory()} == {"no_orbit"}


def test_an_infinite_second_moment_gives_an_infinite_cost():
    row = qgym.evaluate(system(services={"name": "pareto", "shape": 2, "minimum": 0.5}), "priority")
    assert (row.stable, row.cost) == (True, np.inf)


def test_the_time_unit_does_not_matter():
    slow = system(**LIGHT)
    fast = system(
        arrival_rates=60 * np.array(slow.arrival_rates),
        queue_costs=slow.queue_costs,
        services=[time.scaled(1 / 60) for time in slow.services],
        retrial=slow.retrial.scaled(1 / 60),
    )
    assert qgym.solve(fast).cost == pytest.approx(qgym.solve(slow).cost, rel=1e-6)


def test_the_job_level_environment_behaves():
    env = gymnasium.make("qgym/PriorityRetrial-v0", **SECTION_6, reference_cost=5)
    check_env(env.unwrapped)
    obs, info = env.reset(seed=0, options={"state": {"queue_0": 1, "orbit_1": 2, "event": 1}})
    assert info["action_mask"].tolist() == [True, False, False, True]
    timed, after = env.unwrapped.system, np.zeros(6)
    assert timed.dynamics.after(obs, 3, timed.constants, after) == 0
    assert after.tolist() == [1, 0, 0, 2, 4, 0]
    assert pickle.loads(pickle.dumps(timed)) == timed
    for state in [{"server": 4}, {"queue_0": 1}, {"event": 3}, {"server": 0.5}]:
        with pytest.raises(ValueError, match="state"):
            env.reset(options={"state": state})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"arrival_rates": [0.5, 0.3]}, "stability needs load .* but 1.1 is not below 1"),
        ({"arrival_rates": [0.1, 0.1, 0.1]}, "arrival_rates needs 1 or 2 values"),
        ({**SECTION_6, "show_phases": True}, "needs phase-type"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        system(**parameters)


def test_a_users_rule_can_index_with_the_observation_under_any_times():
    def choose(obs, p, q):
        return q.by_event[obs[5]]

    system = qgym.make_system("priority_retrial", retrial="deterministic")
    policy = qgym.rule(system, choose, by_event=[0, 0, 0, 3])
    assert policy.predict(np.array([0.0, 0, 0, 0, 1, 3]))[0] == 3


FACTS = {
    "priority_retrial": Facts(
        {"arrival_rates": [0.1, 0.08], "retrial": {"mean": 0.5}},
        "arrival_rates queue_costs orbit_costs",
        "services retrial",
        lambda m: (0.18, m["throughput"]),
        lambda m: [(m["busy_0"], 0.1), (m["busy_1"], 0.08 * 2)],
        shapes=[
            {"services": "erlang", "show_phases": True, "may_orbit": True},
            {"retrial": "deterministic"},
        ],
        products=[{"retrial": {"name": "coxian", "rates": LONG_LIST, "proceed": LONG_LIST[1:]}}],
    ),
}
