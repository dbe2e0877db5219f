from functools import cache

import gymnasium
import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_covers, short_run
from system_facts import Facts

import qgym
from qgym.base.compiler import compiled
from qgym.base.streams import EVENTS, seed_streams, uniform
from qgym.engine.batch import Batch
from qgym.engine.system import COST, TIME
from qgym.systems.scheduling.networks import Network
from qgym.systems.scheduling.networks.choices import Allocation, apply_choice, find_choice
from qgym.systems.scheduling.networks.fluid import fluid_plans
from qgym.systems.scheduling.networks.phases import phases_of, with_scv
from qgym.systems.scheduling.networks.ticks import NetworkTotals, alias_table
from qgym.workload import Distribution

CRISS_CROSS = {
    "arrival_rates": [0.4, 0, 0.4],
    "service_rates": [[3, 0, 1.2], [0, 1, 0]],
    "routing": [[0, 1, 0], [0, 0, 0], [0, 0, 0]],
    "holding_costs": [1, 4, 2],
    "idling": True,
}
# One server, and jobs that may come back in either class.
FEEDBACK = {
    "arrival_rates": [0.2, 0.1],
    "service_rates": [[1.0, 1.5]],
    "routing": [[0.1, 0.4], [0.2, 0.0]],
    "holding_costs": [1, 3],
}
# The pool that chooses first is the slower one on the shared class.
POOLS = {
    "arrival_rates": [1.5, 0.8],
    "service_rates": [[0.5, 0.9], [1.0, 0.0]],
    "holding_costs": [2, 1],
    "pools": [3, 2],
}
TWO_STATIONS = {
    "arrival_rates": [0.15, 0, 0.2, 0],
    "service_rates": [[1, 0, 0, 2], [0, 1.5, 1, 0]],
    "routing": [[0, 1, 0, 0], [0] * 4, [0, 0, 0, 0.8], [0] * 4],
    "holding_costs": [1, 3, 1, 2],
}


@compiled
def next_choice(flat, server, p):
    return find_choice(Allocation(flat, p), server, p)


@compiled
def choose(flat, action, p):
    return apply_choice(Allocation(flat, p), action, p)


def chosen(system, policy, **seen):
    policy = qgym.make_policy(policy, system)
    return system.actions[policy.predict([seen.get(v.name, 0) for v in system.observed])[0]]


def assert_simulation_matches(system, policy, exact, jobs=300_000):
    found = short_run(system, policy, jobs)
    assert_covers(found.cost, found.half_width, exact.cost)
    assert found.half_width < 0.03 * exact.cost
    for name, value in exact.metrics.items():
        assert_covers(found.metrics[name], found.metric_half_widths[name], value)


def test_the_optimum_is_that_of_criss_cross():
    classic = {"arrival_rate": 0.4, "service_rates": [3, 1.2], "holding_costs": [1, 4, 2]}
    for idling in (True, False):
        expected = qgym.solve({"name": "criss_cross", **classic, "idling": idling})
        found = qgym.solve(Network(**{**CRISS_CROSS, "idling": idling}))
        assert found.kind == "exact"
        assert found.cost == pytest.approx(expected.cost, rel=3e-5)


def test_the_optimum_is_that_of_the_n_model():
    system = Network(
        arrival_rates=[1.3, 0.4], service_rates=[[1, 0], [0.5, 1]], holding_costs=[3, 1], load=0.6
    )
    expected = qgym.solve({"name": "n_model", "load": 0.6})
    assert qgym.solve(system).cost == pytest.approx(expected.cost, rel=2e-4)


def test_choosing_in_turn_loses_nothing_against_every_joint_allocation():
    """Value iteration over all ways to place three servers and two."""
    first, second = np.indices((30, 30))
    values, down, up = np.zeros((30, 30)), np.r_[0, :29], np.r_[1:30, 29]
    ways = [(a, b, c) for a in range(4) for b in range(4 - a) for c in range(3)]
    for _ in range(3000):
        one_less, two_less = values[down] - values, values[:, down] - values
        gains = [
            np.where(
                (a + c <= first) & (b <= second), (0.5 * a + c) * one_less + 0.9 * b * two_less, 0
            )
            for a, b, c in ways
        ]
        arrivals = 1.5 * (values[up] - values) + 0.8 * (values[:, up] - values)
        drift = 2 * first + second + arrivals + np.min(gains, axis=0)
        values += (drift - drift[0, 0]) / 7.1
    assert qgym.solve(Network(**POOLS, idling=True)).cost == pytest.approx(drift[0, 0], rel=3e-5)


@pytest.mark.parametrize(
    "parameters",
    [
        CRISS_CROSS,
        TWO_STATIONS,
        POOLS,
        {**TWO_STATIONS, "preemptive": False, "idling": True},
        {**TWO_STATIONS, "preemptive": False},
        {**POOLS, "preemptive": False, "abandonment_rates": [0, 0.5]},
        {**POOLS, "arrival_rates": [3, 2], "abandonment_rates": [1, 0.4]},
    ],
)
def test_the_step_gives_the_optimum_its_exact_cost(parameters):
    system = Network(**parameters)
    optimum = qgym.solve(system, tolerance=1e-3, max_states=4_000_000)
    assert_simulation_matches(system, optimum.controller, optimum)


@pytest.mark.parametrize(
    "parameters",
    [
        {**FEEDBACK, "service_scv": [2.28, 0.5], "arrival_scv": 2.28},
        {**POOLS, "service_scv": [0.5, 3], "arrival_scv": [0.5, 1], "preemptive": False},
    ],
)
def test_hidden_phases_are_simulated_as_they_are_solved(parameters):
    system = Network(**parameters)
    exact = qgym.evaluate(system, "max_pressure", method="exact", solver={"tolerance": 1e-3})
    assert_simulation_matches(system, "max_pressure", exact)
    bound = qgym.solve(system, tolerance=1e-3)
    assert bound.kind == "bound"
    assert bound.cost < exact.cost


def test_preemptive_priority_with_phases_meets_the_formula_of_m_g_1():
    system = Network(arrival_rates=[0.3, 0.2], service_rates=[[1, 0.5]], service_scv=[2.28, 0.4])
    first, second = 0.3 * 3.28 / 2, 0.2 * 4 * 1.4 / 2
    jobs = 0.3 * (1 + first / 0.7) + 0.2 * (2 + (first + second) / 0.3) / 0.7
    assert qgym.evaluate(system, "cmu").cost == pytest.approx(jobs, rel=1e-4)
    # The same by the step for pools, since a second period changes nothing.
    pooled = system.replace(arrival_rates=[[0.3, 0.2]] * 2, durations=[50, 50])
    found = short_run(pooled, "cmu", 300_000)
    assert_covers(found.cost, found.half_width, jobs)


def test_a_preemptive_pool_with_phases_is_the_queue_that_never_preempts():
    """With one class the oldest jobs keep their servers."""
    parameters = {"arrival_rates": 2.4, "service_rates": [[1]], "pools": 3, "service_scv": 2.28}
    exact = qgym.evaluate(Network(**parameters, abandonment_rates=0.1, preemptive=False), "cmu")
    assert exact.exact
    assert_simulation_matches(Network(**parameters, abandonment_rates=0.1), "cmu", exact)


def test_abandonment_meets_erlang_a():
    jobs = np.arange(1, 200)
    weights = np.cumprod(np.append(1, 6 / (np.minimum(jobs, 4) + 0.5 * np.maximum(jobs - 4, 0))))
    system = Network(arrival_rates=6, service_rates=[[1]], pools=4, abandonment_rates=0.5)
    found = qgym.evaluate(system, "cmu_theta")
    assert found.cost == pytest.approx(weights[1:] @ jobs / weights.sum(), rel=1e-5)
    lost = 0.5 * weights[1:] @ np.maximum(jobs - 4, 0) / weights.sum() / 6
    assert found.metrics["abandoned_fraction"] == pytest.approx(lost, rel=1e-4)


@pytest.mark.parametrize("preemptive", [True, False])
def test_ciw_agrees_on_priorities_and_probabilistic_routing(preemptive):
    ciw = pytest.importorskip("ciw")
    # Class 2 * node + kind. The first kind has priority at both nodes.
    arrivals, rates = [0.25, 0.3, 0.1, 0.0], [1.2, 1.0, 0.6, 0.5]
    routes = [np.array([[0.0, 0.6], [0.2, 0.1]]), np.array([[0.1, 0.7], [0.0, 0.0]])]
    pools, kinds = [1, 1 if preemptive else 2], ["Class 0", "Class 1"]
    rates[2:] = [2 * rate / pools[1] for rate in rates[2:]]

    def by_kind(values):
        draws = [ciw.dists.Exponential(value) if value else None for value in values]
        return {name: draws[kind::2] for kind, name in enumerate(kinds)}

    def their_jobs(seed):
        ciw.seed(seed)
        order = {name: kind for kind, name in enumerate(kinds)}
        network = ciw.create_network(
            arrival_distributions=by_kind(arrivals),
            service_distributions=by_kind(rates),
            routing={name: routes[kind].tolist() for kind, name in enumerate(kinds)},
            number_of_servers=pools,
            priority_classes=(order, ["resume"] * 2) if preemptive else order,
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(4200)
        jobs = np.zeros(4)
        for record in simulation.get_all_records(only=["service"]):
            stay = np.clip([record.arrival_date, record.exit_date], 200, 4000)
            jobs[2 * (record.node - 1) + kinds.index(record.customer_class)] += np.ptp(stay) / 3800
        return jobs

    theirs = np.array([their_jobs(seed) for seed in range(12)])
    system = Network(
        arrival_rates=arrivals,
        service_rates=np.kron(np.eye(2), [1, 1]) * rates,
        routing=sum(np.kron(routes[kind], np.diag(np.eye(2)[kind])) for kind in range(2)),
        pools=pools,
        preemptive=preemptive,
    )
    ours = short_run(system, {"name": "priority", "order": [1, 3]}, 400_000)
    for k, samples in enumerate(theirs.T, 1):
        width = np.hypot(2.2 * stats.sem(samples), ours.metric_half_widths[f"mean_jobs_{k}"])
        assert_covers(ours.metrics[f"mean_jobs_{k}"], width, samples.mean())


@pytest.mark.parametrize("policy", ["lbfs", "cmu", "threshold", "max_weight", "max_pressure"])
def test_the_first_layout_has_the_rules_of_reentrant(policy):
    system, classic = (
        Network(layout="reentrant_1", stations=3),
        {"name": "reentrant", "stations": 3},
    )
    theirs, ours = qgym.make_policy(policy, classic), qgym.make_policy(policy, system)
    for jobs in np.random.default_rng(0).integers(3, size=(60, 9)):
        joint = theirs.system.actions[theirs.predict(np.pad(jobs, (0, 9)))[0]]
        each = [system.actions[ours.predict([*jobs, server])[0]] for server in range(3)]
        assert "+".join(each) == joint


def test_the_layouts_have_their_published_loads():
    for layout in ("reentrant_1", "reentrant_2"):
        assert Network(layout=layout, stations=10).matrices.plan.loads == pytest.approx(0.9)
    assert Network(layout="reentrant_2").matrices.remaining_services[0] == pytest.approx(6)
    assert Network(layout="five_by_five").matrices.load == pytest.approx(0.8)
    assert Network(layout="hospital").matrices.pools.sum() == 497


@pytest.mark.parametrize(
    ("parameters", "policy", "seen", "action"),
    [
        # The faster pool chooses later, and has room for both jobs.
        (POOLS, "cmu", {"jobs_1": 2}, "idle"),
        (POOLS, "cmu", {"jobs_1": 5, "jobs_2": 9}, "serve_1"),
        (POOLS, "max_weight", {"jobs_1": 5, "jobs_2": 9}, "serve_2"),
        (
            {**POOLS, "abandonment_rates": [1, 0.5]},
            "cmu_theta",
            {"jobs_1": 9, "jobs_2": 1},
            "serve_2",
        ),
        (
            {**POOLS, "abandonment_rates": [0, 0.5]},
            "cmu_theta",
            {"jobs_1": 9, "jobs_2": 1},
            "serve_1",
        ),
        (POOLS, {"name": "threshold", "threshold": 6}, {"jobs_1": 6, "jobs_2": 1}, "serve_2"),
        (POOLS, {"name": "threshold", "threshold": 6}, {"jobs_1": 7, "jobs_2": 1}, "serve_1"),
        (CRISS_CROSS, "max_pressure", {"jobs_1": 3, "jobs_2": 1}, "idle"),
        (CRISS_CROSS, "max_pressure", {"jobs_1": 9, "jobs_2": 1, "jobs_3": 1}, "serve_1"),
        (CRISS_CROSS, "fluid", {"jobs_1": 5, "jobs_2": 30, "jobs_3": 5}, "serve_3"),
        (CRISS_CROSS, "fluid", {"jobs_1": 5, "jobs_2": 30}, "idle"),
    ],
)
def test_the_baselines_follow_their_rules(parameters, policy, seen, action):
    assert chosen(Network(**parameters), policy, **seen) == action


@pytest.mark.parametrize("layout", ["hospital", "five_by_five", None])
def test_a_round_of_max_weight_is_the_best_assignment_of_jobs_to_servers(layout):
    draws = np.random.default_rng(0)
    dense = {"arrival_rates": [0.1] * 4, "service_rates": draws.random((3, 4)), "pools": [3, 1, 4]}
    system = Network(layout=layout) if layout else Network(**dense)
    m, p, policy = system.matrices, system.constants, qgym.make_policy("max_weight", system)
    for _ in range(25):
        o, jobs = Allocation.zeros(p), draws.integers(m.class_servers + 1)
        o.jobs = jobs
        for server in p.group_head:
            while next_choice(o.flat, server, p):
                obs = np.pad(o.flat, (0, len(system.observed) - len(o.flat)))
                server = choose(o.flat, policy.predict(obs)[0], p)
        weights = m.service_rates * m.holding_costs * jobs
        each = weights.repeat(m.pools, axis=0).repeat(jobs, axis=1)
        best = each[optimize.linear_sum_assignment(each, maximize=True)].sum()
        assert o.serving @ weights[m.activities] == pytest.approx(best)


def test_the_fluid_policy_finds_klimovs_optimal_order_where_cmu_does_not():
    system = Network(**{**FEEDBACK, "service_rates": [[5.0, 1.5]], "holding_costs": [1, 2]})
    best = qgym.solve(system).cost
    assert qgym.evaluate(system, "fluid").cost == pytest.approx(best, rel=1e-4)
    assert qgym.evaluate(system, "cmu").cost > 1.005 * best


def test_the_fluid_planes_meet_the_value_of_a_priority_queue():
    """Draining x at the rate 1 - 0.5, and y behind it, costs a quadratic that is known."""
    system = Network(arrival_rates=[0.5, 0], service_rates=[[1, 1]], holding_costs=[1, 0.25])
    planes = fluid_plans(system.matrices, 64)[0]
    for x, y in [(1, 0.1), (1, 1), (0.2, 1)]:
        value = x**2 + 0.25 * (2 * x * y + y**2)
        assert (planes @ [x, y]).max() ** 2 / 2 == pytest.approx(value, rel=0.03)


def test_stability_is_claimed_only_where_it_is_proven():
    def claims(system):
        names = ["cmu", "lbfs", "max_weight", "max_pressure"]
        return [name for name in names if qgym.make_policy(name, system).stable]

    assert len(claims(Network(**CRISS_CROSS))) == 4
    assert claims(Network(**POOLS)) == ["max_weight", "max_pressure"]
    assert claims(Network(layout="reentrant_2")) == ["lbfs"]
    # Rybko and Stolyar: last buffer first is unstable here, at a load of 0.7.
    crossing = Network(
        arrival_rates=[1, 0, 1, 0],
        service_rates=[[10, 0, 0, 1 / 0.6], [0, 1 / 0.6, 10, 0]],
        routing=[[0, 1, 0, 0], [0] * 4, [0, 0, 0, 1], [0] * 4],
        idling=True,
    )
    assert claims(crossing) == [crossing.fallback] == ["max_pressure"]
    assert short_run(crossing, "max_pressure").cost < 30
    assert qgym.evaluate(crossing, "lbfs", horizon=20_000).cost > 1000


@cache
def ticks_of(seed, count):
    """The stream of ticks after each of so many draws."""
    rng, states = seed_streams(seed), {}
    for drawn in range(count):
        states[rng[EVENTS].tobytes()] = drawn
        uniform(rng, EVENTS)
    return states


@pytest.mark.parametrize("parameters", [{"layout": "reentrant_2", "service_scv": 2.28}, POOLS])
def test_any_policy_meets_the_same_tick_at_the_same_time(parameters):
    system, choices = Network(**parameters), np.random.default_rng(0)
    copies = Batch(system, 1, smooth=True, metered=True)
    copies.rng[0] = seed_streams(3)
    copies.restart()
    for _ in range(300):
        copies.advance((choices.random(copies.masks.shape) * copies.masks).argmax(axis=1))
        assert copies.masks.sum() >= 2
        drawn = ticks_of(3, 30_000)[copies.rng[0, EVENTS].tobytes()]
        assert copies.totals[0, TIME] == pytest.approx(drawn / system.constants.tick_rate)


@pytest.mark.parametrize("parameters", [FEEDBACK, POOLS])
def test_with_hidden_phases_an_environment_decides_only_at_events(parameters):
    system = Network(**parameters, service_scv=0.25)
    copies = Batch(system, 1, metered=True)
    copies.restart()
    totals, events = NetworkTotals(copies.totals[0], system.constants), 0
    for _ in range(500):
        jobs, now, events = copies.obs[0, :2].copy(), totals.time, totals.events
        cost = totals.cost
        copies.advance(copies.masks.argmax(axis=1))
        if totals.time > now:
            assert totals.events > events
        if totals.events == events + 1:
            # No time passes between the event and the decision.
            held = system.matrices.holding_costs @ jobs
            assert copies.totals[0, COST] - cost == pytest.approx(held * (totals.time - now))
    assert events > 100


def test_a_python_policy_with_hidden_phases_gets_the_exact_cost():
    system = Network(**FEEDBACK, service_scv=2.28)
    exact = qgym.evaluate(system, {"name": "priority", "order": [1]})
    found = short_run(system, lambda obs: int(obs[0] == 0), 30_000)
    assert_covers(found.cost, found.half_width, exact.cost)


def test_the_alias_table_covers_each_slot_evenly():
    widths = np.array([3.0, 0.0, 0.2, 1.0, 7.5, 0.01])
    table, chances = alias_table(widths), (np.arange(200_000) + 0.5) / 200_000
    cells = (chances * len(widths)).astype(int)
    pieces = 2 * cells + (chances >= table["cell_splits"][cells])
    levels = chances * widths.sum() + table["piece_shifts"][pieces]
    for slot, width in enumerate(widths):
        own = np.sort(levels[table["piece_slots"][pieces] == slot])
        assert len(own) == pytest.approx(200_000 * width / widths.sum(), abs=3)
        assert own == pytest.approx(np.linspace(0, width, len(own)), abs=3e-4)


@pytest.mark.parametrize(
    "shape",
    [
        with_scv(2.28),
        with_scv(9),
        with_scv(0.3),
        {"name": "erlang", "phases": 3, "mean": 2},
        {
            "name": "hyperexponential",
            "rates": [1, 5, 0.3, 5],
            "probabilities": [0.2, 0.3, 0.4, 0.1],
        },
    ],
)
def test_phases_in_series_have_the_distribution_that_was_given(shape):
    shape = Distribution.parse(shape, "shape")
    phases = phases_of([shape], "shape")
    for s in (0.3, 4.0):
        transform = 1.0
        for rate, proceed in zip(phases.rates[0, ::-1], phases.proceed[0, ::-1], strict=True):
            transform = rate / (rate + s) * (1 - proceed + proceed * transform)
        assert transform == pytest.approx(shape.transform(s / shape.moment(1)))
    assert phases.scv[0] == pytest.approx(shape.moment(2) / shape.moment(1) ** 2 - 1)


def test_the_benchmarks_scv_is_its_even_mixture():
    assert 1 / np.array(with_scv(2.28).rates) == pytest.approx([0.2, 1.8])
    assert with_scv(2.28).probabilities == (0.5, 0.5)


def test_a_schedule_follows_the_transient_of_an_infinite_server_queue():
    system = Network(arrival_rates=[[20], [2]], durations=[3], service_rates=[[1]], pools=100)
    peak = 20 * (1 - np.exp(-3))
    area = 60 - peak + 2 * 2 + (peak - 2) * (1 - np.exp(-2))
    found = qgym.evaluate(system, "cmu", horizon=5, replications=400)
    assert_covers(found.cost, found.half_width, area / 5)
    assert found.metrics["mean_jobs_1"] == pytest.approx(found.cost)
    cycle = short_run(system.replace(durations=[3, 1]), "cmu", 100_000)
    assert_covers(cycle.cost, cycle.half_width, (3 * 20 + 2) / 4)


@pytest.mark.parametrize("layout", ["reentrant_1", "five_by_five", "hospital"])
def test_a_large_network_is_refused_without_listing_states(layout, monkeypatch):
    monkeypatch.setattr("qgym.solvers.reachability._search", None)
    system = Network(layout=layout)
    with pytest.raises(qgym.TooLargeError):
        qgym.solve(system)
    with pytest.raises(qgym.TooLargeError):
        qgym.evaluate(system, "cmu", method="exact")


def test_maskable_ppo_trains_on_thirty_classes():
    from sb3_contrib import MaskablePPO

    env = gymnasium.make("qgym/Network-v0", layout="reentrant_1", stations=10, strict_masks=True)
    assert (env.observation_space.shape, env.action_space.n) == ((31,), 31)
    model = MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(128)
    assert all(parameter.isfinite().all() for parameter in model.policy.parameters())


def test_a_start_needs_only_the_jobs_and_what_is_serving():
    system = Network(**POOLS, preemptive=False)
    given = {"jobs_1": 4, "jobs_2": 1, "serving_2_1": 2}
    env = gymnasium.make("qgym/Network-v0", **system.values(), reference_cost=0)
    obs, _ = env.reset(seed=0, options={"state": given})
    seen = dict(zip([v.name for v in system.observed], obs.tolist(), strict=True))
    assert {name: n for name, n in seen.items() if n} == {**given, "in_service_1": 2, "busy_2": 2}
    with pytest.raises(ValueError, match="more jobs or more servers"):
        env.reset(options={"state": {"serving_2_1": 2}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arrival_rates": [1, 2.8]}, "load of server 1 < 1 under the best split of class 2"),
        (
            {"arrival_rates": [3.4, 0.8]},
            "servers 1 and 2 < 1 under the best split of classes 1 and 2",
        ),
        ({"service_rates": [[0, 0.9], [0.7, 0]]}, "load of server 2 < 1, but 1.07"),
        ({"service_rates": [[1, 0], [1, 0]]}, "no server can serve class 2"),
        ({"service_rates": [[1, 1], [0, 0]]}, "server 2 can serve no class"),
        ({"service_rates": [[1, 1], [1]]}, "service_rates needs rows with a value for each of 2"),
        ({"routing": [[0.6, 0.6], [0, 0]]}, "row of class 1 sums to 1.2"),
        ({"routing": [[0, 1], [1, 0]]}, "classes 1 and 2 never leave"),
        ({"routing": [[0, 0.1]]}, "a row for each of 2 classes"),
        ({"arrival_rates": None}, "needs arrival_rates"),
        ({"arrival_rates": [0, 0]}, "must not all be zero"),
        ({"arrival_rates": [[1, 0], [0, 1]]}, "durations"),
        ({"durations": [1]}, "durations"),
        ({"arrival_rates": [1e-9, 0]}, "too far apart"),
        ({"pools": [1, 2, 3]}, "pools needs 1 or 2 values"),
        ({"stations": 3}, "stations goes with"),
        ({"services": "uniform"}, "services must be exponential, erlang"),
        ({"services": "erlang", "service_scv": 2}, "not both"),
    ],
)
def test_bad_parameters_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        qgym.make_system("network", **{**POOLS, **changes})


FACTS = {
    "network": Facts(
        {
            **FEEDBACK,
            "service_rates": [[1.0, 1.5], [0.25, 0]],
            "pools": [1, 2],
            "preemptive": False,
        },
        "arrival_rates service_rates holding_costs",
        "",
        lambda m: (0.3, m["throughput"]),
        lambda m: [(m["mean_jobs"], 0.3 * m["mean_sojourn"])],
        shapes=[
            CRISS_CROSS,
            {**FEEDBACK, "arrival_rates": [[0.3, 0], [0, 0.2]], "durations": [2, 3]},
            {**FEEDBACK, "service_scv": 0.5, "abandonment_rates": 1},
        ],
        products=[{"layout": "hospital", "pools": 10_000, "service_scv": 0.02, "load": 1e-6}],
        slow_baselines=["fluid"],
    ),
}
