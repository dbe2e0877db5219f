import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation, short_run
from system_facts import LONG_LIST, Facts

import qgym
from qgym.systems.scheduling import polling_moments

FIXED = {"name": "deterministic", "mean": 0.5}
CONSTANT = {"inflow_rates": [[0.3], [0.25], [0.05]], "generator": [[0]]}
# Not reversible, and with a phase in which a station gets nothing.
LOPSIDED = {
    "inflow_rates": [[0.9, 0.2, 0.0], [0.1, 0.3, 0.2]],
    "generator": [[-0.3, 0.3, 0], [0, -0.1, 0.1], [0.15, 0.05, -0.2]],
    "service_rates": [2, 0.8],
    "switchovers": [FIXED, {"name": "uniform", "high": 0.6}],
    "holding_costs": [1, 3],
}


def polling(**parameters):
    return qgym.make_system("fluid_polling", **parameters)


def predicted(system):
    return {prediction.metric: prediction.value for prediction in system.theory()}


@pytest.mark.parametrize("parameters", [{}, CONSTANT, LOPSIDED])
def test_the_papers_relations_match_simulation(parameters):
    system = polling(**parameters)
    assert {"cost", "mean_cycle_0", "mean_level_1", "polled_square_1"} <= predicted(system).keys()
    assert_theory_matches_simulation(system)


def test_the_closed_form_47_solves_46(monkeypatch):
    def by_matching_powers(system, station, drops):
        q, r, d = system.generator, np.diag(system.inflows[station]), system.drains[station]
        net, shares = r - d * np.eye(len(q)), system.shares
        a0, a1, a2 = q @ q, r @ q + q @ net, r @ net
        left = np.block([[a0, a1, a2.sum(axis=1)[:, None]], [0 * q, a0, a1.sum(axis=1)[:, None]]])
        right = [d * drops[0] + shares @ a1, d * drops[1] + shares @ a2, d * drops[2].sum() / 2]
        return np.linalg.lstsq(left.T, -np.hstack(right), 1e-12)[0][: len(q)].sum()

    closed = predicted(polling(**LOPSIDED))
    monkeypatch.setattr(polling_moments, "_mean_level", by_matching_powers)
    assert predicted(polling(**LOPSIDED)) == pytest.approx(closed, rel=1e-6)


def test_without_chance_each_level_is_a_sawtooth():
    system, loads = polling(switchovers=FIXED, **CONSTANT), np.array([0.3, 0.25, 0.05])
    cost = (loads * (1 + loads) * 3.75 / 2).sum()
    assert predicted(system)["cost"] == pytest.approx(cost, rel=1e-9)
    assert short_run(system, "cyclic", 200_000).cost == pytest.approx(cost, rel=1e-4)


def test_constant_inflows_obey_the_pseudo_conservation_law():
    # Boxma and Groenendijk's law for gated service, as jobs become infinitely small.
    loads, total, square = np.array([0.3, 0.25, 0.05]), 1.5, 1.5**2 + 3 * 0.25
    work = 0.6 * square / (2 * total) + total * (0.6**2 + loads @ loads) / (2 * 0.4)
    assert predicted(polling(**CONSTANT))["cost"] == pytest.approx(work, rel=1e-9)


def test_a_diverging_truncation_predicts_no_levels():
    system = polling(inflow_rates=[[0.5, 0.1], [0.1, 0.4]], generator=[[-5, 5], [5, -5]])
    assert "cost" not in predicted(system)
    assert_theory_matches_simulation(system, jobs=200_000)


@pytest.mark.parametrize("policy", ["cyclic", "most_work", "index"])
def test_every_rule_drains_what_flows_in(policy):
    row = qgym.evaluate(polling(holding_costs=2), policy, method="simulate")
    assert_covers(row.metrics["throughput"], row.metric_half_widths["throughput"], 0.6)
    assert_covers(row.metrics["utilisation_0"], row.metric_half_widths["utilisation_0"], 0.3)
    assert_covers(row.metrics["mean_sojourn"], row.half_width / 1.2, row.cost / 1.2)


def test_one_visit_by_hand():
    env = gymnasium.make("qgym/FluidPolling-v0", switchovers=FIXED, reference_cost=0, **CONSTANT)
    env.reset(seed=0, options={"state": [1, 2, 0, 0, 0]})
    obs, reward, *_, info = env.step(1)
    visit = 2 + 0.25 * 0.5
    time = 0.5 + visit
    np.testing.assert_allclose(obs, [1 + 0.3 * time, 0.25 * visit, 0.05 * time, 1, 0])
    assert info["elapsed"] == pytest.approx(time)
    assert -reward == pytest.approx(3 * time + 0.6 * time**2 / 2 - visit**2 / 2)


def test_a_visit_may_outlast_many_phases():
    env = gymnasium.make("qgym/FluidPolling-v0", switchovers=FIXED)
    env.reset(seed=0, options={"state": {"level_2": 1e6}})
    *_, info = env.step(2)
    assert info["elapsed"] == pytest.approx(1e6 + 0.525, rel=1e-12)


def test_results_do_not_depend_on_the_time_unit():
    usual = polling()
    quick = polling(
        inflow_rates=1024 * np.array(usual.inflow_rates),
        generator=1024 * np.array(usual.generator),
        service_rates=1024,
        switchovers={"name": "exponential", "mean": 0.5 / 1024},
    )
    assert predicted(quick)["cost"] == pytest.approx(predicted(usual)["cost"])
    assert short_run(quick, "index").cost == pytest.approx(short_run(usual, "index").cost)


def test_a_switchover_of_infinite_variance_makes_the_mean_infinite():
    system = polling(switchovers={"name": "pareto", "shape": 1.5})
    row = qgym.evaluate(system, "cyclic")
    assert (row.cost, row.stable) == (np.inf, True)
    assert "cost" not in predicted(system)


def test_the_post_decision_state_marks_the_destination():
    system, out = polling(), np.zeros(8)
    system.dynamics.after(np.array([1.0, 2, 3, 0, 1]), 2, system.constants, out)
    assert out.tolist() == [1, 2, 3, 0, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"service_rates": 0.5}, r"unstable.*1\.2"),
        ({"inflow_rates": [[0.1, 0.1]]}, "2 to 1000 stations"),
        ({"inflow_rates": [[0.1], [0.0]]}, "positive rate for every station"),
        ({"inflow_rates": [[0.1] * 3, [0.1]]}, "1 or 2 values"),
        ({"generator": [[-1, 1]]}, "square"),
        ({"generator": [[0, 1], [1, 0]]}, "sum to 0"),
        ({"generator": [[-1, 1], [0, 0]]}, "irreducible"),
        ({"holding_costs": [1, 2]}, "1 or 3 values"),
    ],
)
def test_bad_parameters_are_refused(parameters, words):
    with pytest.raises(ValueError, match=words):
        polling(**parameters)


@pytest.mark.parametrize("state", [{"phase": 1}, {"station": 0.5}])
def test_bad_starting_states_are_refused(state):
    env = gymnasium.make("qgym/FluidPolling-v0", **CONSTANT)
    with pytest.raises(ValueError, match="existing ones"):
        env.reset(options={"state": state})


FACTS = {
    "fluid_polling": Facts(
        {
            "inflow_rates": [[0.5, 0.1], [0.1, 0.5]],
            "generator": [[-1, 1], [3, -3]],
            "service_rates": [1, 2],
        },
        "inflow_rates generator service_rates holding_costs",
        "switchovers",
        lambda m: (0.4 + 0.2, m["throughput"]),
        lambda m: [(m["utilisation_1"], 0.2 / 2), (m["polled_level_0"], 0.4 * m["mean_cycle_0"])],
        solvable=False,
        shapes=[{"generator": [[0]], "inflow_rates": [[0.2], [0.3]]}],
        products=[
            {
                "inflow_rates": [[1e-4]] * 1000,
                "switchovers": {"name": "empirical", "samples": LONG_LIST * 5},
            }
        ],
    ),
}
