from itertools import product

import gymnasium
import numpy as np
import pytest
from support import assert_theory_matches_simulation
from system_facts import Facts

import qgym
from qgym.theory.retrial import TwoWayQueue
from qgym.workload import Exponential

ONE_CLASS = {"outgoing_rates": 0.5, "outgoing_service_rates": 2, "missed_costs": 10}
VARIABLE = {"service_scv": 3, "outgoing_scvs": [0.3, 2], "outgoing_rates": [0.4, 0.1]}
CENTRE = {"servers": 3, "arrival_rate": 1.2, "retrial_rate": 4}


def system(**parameters):
    return qgym.make_system("call_blending", **parameters)


def test_the_chain_and_the_closed_forms_match_independent_values():
    m = qgym.evaluate(system(**ONE_CLASS), "constant_rate").metrics
    queue = TwoWayQueue(
        arrival_rate=0.3,
        retrial_rate=1,
        outgoing_rates=0.5,
        outgoing_services=Exponential(mean=0.5),
    )
    for idle, empty, orbit in [
        (m["idle_fraction"], m["empty_fraction"], m["mean_orbit"]),
        (queue.idle, queue.empty, queue.mean_orbit),
    ]:
        expected = [0.56, 0.428, 0.132, 0.578131]
        assert [idle, empty, idle - empty, orbit] == pytest.approx(expected, abs=5e-7)
    assert queue.outgoing == pytest.approx([m["busy_outgoing_0"]])


@pytest.mark.parametrize("retrials", ["constant", "classical"])
@pytest.mark.parametrize("parameters", [{}, VARIABLE, CENTRE, {**VARIABLE, "servers": 2}])
def test_theory_matches_the_chain_and_simulation(parameters, retrials):
    centre = system(**parameters, retrials=retrials)
    exact = qgym.evaluate(centre, "constant_rate")
    for prediction in centre.theory():
        value = {"cost": exact.cost, **exact.metrics}[prediction.metric]
        assert value == pytest.approx(prediction.value, rel=1e-5)
    assert_theory_matches_simulation(centre, jobs=100_000)


def test_the_corrected_stability_condition_for_several_classes():
    # rho + (0.3 / rate) (rho + 1.25) = 1 at a rate of 0.664; (29) as printed would pass at 0.65.
    assert not qgym.evaluate(system(retrial_rate=0.65), "constant_rate").stable
    barely = system(retrial_rate=0.68)
    empty = qgym.evaluate(barely, "constant_rate", solver={"tolerance": 1e-5}).metrics
    assert empty["empty_fraction"] == pytest.approx((0.7 - 0.3 / 0.68 * 1.55) / 2.25, rel=1e-3)
    assert {p.options["shares"] for p in system(retrial_rate=0.65).theory()} == {(0.5,)}


def test_the_stability_condition_for_several_servers_is_sharp():
    # With two servers and a total rate of 2, Erlang's B is 0.4: the edge is at a retrial rate 0.8.
    with pytest.raises(ValueError, match=r"B \* \(1 \+ arrival_rate / retrial_rate\) < 1, .* 1.01"):
        system(servers=2, arrival_rate=1.21, retrial_rate=0.79)
    never = {"name": "constant_rate", "shares": 0}
    orbits = [
        qgym.evaluate(
            system(**ONE_CLASS, servers=2, arrival_rate=1.2 - slack, retrial_rate=0.8 + slack),
            never,
        ).metrics["mean_orbit"]
        for slack in (0.04, 0.02)
    ]
    assert orbits[1] / orbits[0] == pytest.approx(2, rel=0.06)


def test_flows_balance_and_the_cost_is_its_parts_at_the_optimum():
    best = qgym.solve(system(**CENTRE))
    m = best.metrics
    calls = np.array([m["call_rate_0"], m["call_rate_1"]])
    assert [m["throughput"], m["busy_incoming"]] == pytest.approx([1.2, 1.2])
    assert [m["busy_outgoing_0"], m["busy_outgoing_1"]] == pytest.approx(calls / [2, 0.5])
    assert best.cost == pytest.approx(m["mean_orbit"] + (3 * 0.5 - calls) @ [10, 16])


def test_the_optimum_is_the_best_pair_of_thresholds():
    def below(limits):
        return lambda obs: int(obs[0] < limits[int(obs[1]) - 1])

    costs = [qgym.evaluate(system(), below(pair)).cost for pair in product(range(9), range(3))]
    assert qgym.solve(system()).cost == pytest.approx(min(costs), rel=1e-6)


def test_tuning_finds_the_best_share_for_each_class():
    tuned = qgym.evaluate(system(), {"name": "constant_rate", "shares": "best"})
    grid = product(np.linspace(0, 1, 11), repeat=2)
    costs = [qgym.evaluate(system(), {"name": "constant_rate", "shares": s}).cost for s in grid]
    assert tuned.cost == pytest.approx(min(costs))


def test_only_several_servers_hide_phases():
    kinds = [qgym.solve(system(**VARIABLE, servers=n)).kind for n in (1, 2)]
    assert kinds == ["exact", "bound"]


def test_the_time_unit_does_not_matter():
    rates = ["arrival_rate", "service_rate", "retrial_rate", "holding_cost"]
    rates += ["outgoing_rates", "outgoing_service_rates"]
    faster = system(**{name: 60 * np.array(getattr(system(), name))[()] for name in rates})
    assert qgym.solve(faster).cost == pytest.approx(60 * qgym.solve(system()).cost, rel=1e-6)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"arrival_rate": 0.7}, "stability needs B .* but 1.07"),
        ({"arrival_rate": 1, "retrials": "classical"}, "service_rate < servers, but 1 is not"),
        ({"missed_costs": [1, 2, 3]}, "missed_costs needs 1 or 2 values"),
        ({"retrials": "linear"}, "unknown retrials"),
    ],
)
def test_bad_parameters_are_refused_by_name(parameters, message):
    with pytest.raises(ValueError, match=message):
        system(**parameters)


def test_contradictory_starting_states_are_refused():
    env = gymnasium.make("qgym/CallBlending-v0", service_scv=2)
    with pytest.raises(ValueError, match="more than 1 servers"):
        env.reset(options={"state": {"offer": 1, "incoming": 1}})
    with pytest.raises(ValueError, match="later phase"):
        env.reset(options={"state": {"incoming_in_phase_1": 1}})


FACTS = {
    "call_blending": Facts(
        {"servers": 2, "arrival_rate": 0.8, "service_rate": 1.25, "retrial_rate": 2},
        "arrival_rate service_rate retrial_rate outgoing_rates outgoing_service_rates holding_cost",
        "",
        lambda m: (0.8, m["throughput"]),
        lambda m: [(m["busy_incoming"], 0.8 / 1.25), (m["call_rate_0"], 2 * m["busy_outgoing_0"])],
        shapes=[{"servers": 2, "service_scv": 0.4, "show_phases": True}],
    ),
}
