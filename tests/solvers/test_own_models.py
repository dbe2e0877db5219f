"""Users' models in which the solver's cut could hide the answer, or pass for instability."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

import qgym
from qgym import Variable
from qgym.agents.choice import suitable_agent
from qgym.solvers.exact import UnstableError


class Stock(qgym.MarkovSystem):
    """Unit Poisson demand and lots of `lot`. Unmet demand is lost, or waits if `backlog` > 0."""

    lot: int = 50
    holding: float = 0.02
    backlog: float = 0.0
    events = ("demand",)
    actions = ("wait", "order")

    @property
    def variables(self):
        return [Variable("stock", high=None, low=None if self.backlog else 0)]

    def rates(s, p, out):
        out[0] = 1.0

    def fire(s, event, p, tally):
        if s[0] > 0 or p.backlog > 0:
            s[0] -= 1
        else:
            tally[0] += 5.0
        return True

    def act(s, action, p, tally):
        s[0] += p.lot * action
        tally[0] += 20.0 * action
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * max(p.holding * s[0], -p.backlog * s[0])


class Queue(qgym.MarkovSystem):
    """Servers with a gear for each speed. Reaching `special` jobs costs `lump`, and may ship."""

    arrival_rate: float = 1.0
    servers: int = 1
    holding: float = 1.0
    speeds: tuple[float, ...] = (2.0,)
    power: tuple[float, ...] = (0.0,)
    shift_costs: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    special: int = -1
    lump: float = 0.0
    ships: bool = False
    forbidden: int = -1
    events = ("arrival", "departure")

    @property
    def variables(self):
        return Variable("jobs"), Variable("gear", high=len(self.speeds) - 1)

    @property
    def actions(self):
        return [f"gear_{i}" for i in range(len(self.speeds))]

    def rates(s, p, out):
        out[0], out[1] = p.arrival_rate, p.speeds[s[1]] * min(s[0], p.servers)

    def fire(s, event, p, tally):
        s[0] += 1 if event == 0 else -1
        if event == 0 and s[0] == p.special:
            tally[0] += p.lump
            s[0] *= not p.ships
        return True

    def act(s, action, p, tally):
        s[1] = action
        tally[0] += math.inf if action == p.forbidden else p.shift_costs[action]
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * (p.holding * s[0] + p.power[s[1]])


class Shipment(qgym.MarkovSystem):
    """Admitted jobs wait, and exactly `size` of them can be shipped for a reward."""

    size: int = 20
    reward: float = 1000.0
    at_once: bool = True
    variables = (Variable("jobs"),)
    events = ("arrival",)
    actions = ("reject", "admit", "admit_and_keep")

    def rates(s, p, out):
        out[0] = 1.0

    def fire(s, event, p, tally):
        return True

    def allowed(s, action, p):
        return action < 2 or not p.at_once

    def act(s, action, p, tally):
        s[0] += action > 0
        if s[0] == p.size and action == 1:
            s[0] = 0
            tally[0] -= p.reward
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * s[0]


SMALL = {"max_states": 20_000}
GEARS = {"speeds": (0.0, 0.5, 1.2, 2.0), "power": (0.0, 1.0, 6.0, 16.0)}


def order_when_empty(obs):
    return int(obs[0] == 0)


def birth_death_cost(speeds, costs):
    """The mean of `costs` where jobs arrive at rate 1, and leave level n at `speeds[n]`."""
    logs = -np.cumsum(np.log(speeds))
    shares = np.exp(logs - logs.max())
    return shares @ costs / shares.sum()


@pytest.mark.parametrize(("lot", "holding"), [(50, 0.02), (5000, 1e-5)])
def test_a_lot_larger_than_the_first_cut_is_ordered(lot, holding):
    system = Stock(lot=lot, holding=holding)
    # By renewal reward.
    expected = 20 / lot + holding * (lot + 1) / 2
    mine = qgym.evaluate(system, order_when_empty)
    assert (mine.exact, mine.cost) == (True, pytest.approx(expected))
    assert qgym.solve(system).cost == pytest.approx(expected)


def test_a_variable_may_be_unbounded_below():
    system = Stock(backlog=0.1)
    # Under a reorder point the stock is uniform on the next 50 levels.
    levels = np.arange(-50, 1)[:, None] + np.arange(1, 51)
    expected = 20 / 50 + np.maximum(0.02 * levels, -0.1 * levels).mean(axis=1).min()
    assert qgym.solve(system).cost == pytest.approx(expected)
    assert not qgym.evaluate(system, lambda obs: 0, solver=SMALL).stable


@pytest.mark.parametrize("at_once", [True, False], ids=["finite", "infinite"])
@pytest.mark.parametrize("size", [20, 700])
def test_a_reward_beyond_the_cut_is_found_though_no_policy_was_near_it(size, at_once):
    optimum = qgym.solve(Shipment(size=size, reward=2.5 * size**2, at_once=at_once))
    assert optimum.cost == pytest.approx((size - 1) / 2 - 2.5 * size)


def test_a_rare_large_cost_beyond_the_cut_is_counted():
    # M/M/1 at load 0.5 goes from 59 jobs to 60 at the rate 2^-60.
    system = Queue(special=60, lump=2.0**60)
    assert qgym.evaluate(system, lambda obs: 0).cost == pytest.approx(2.0)


@pytest.mark.parametrize("holding", [1e-2, 1e-4])
def test_a_long_stable_queue_gets_its_optimum(holding):
    system, jobs = Queue(holding=holding, **GEARS), np.arange(1500)
    optimum = qgym.solve(system)
    assert optimum.cost == pytest.approx({1e-2: 4.6734529, 1e-4: 4.57311}[holding], abs=3e-6)
    gears = optimum.controller.predict(np.column_stack([jobs, np.full(1500, 2)]))[0]
    # The queue never falls below the last level at which the server is off.
    jobs, gears = (x[np.flatnonzero(gears == 0).max() :] for x in (jobs, gears))
    speeds, power = (np.array(values)[gears] for values in GEARS.values())
    speeds[0] = 1.0
    assert birth_death_cost(speeds, holding * jobs + power) == pytest.approx(optimum.cost)
    assert qgym.evaluate(system, optimum.controller).cost == pytest.approx(optimum.cost)


def test_evaluation_keeps_the_policys_action_at_the_cut():
    # With room for 20, an order of 50 lands on the cut. It is not swapped for waiting.
    cut = qgym.evaluate(Stock(), order_when_empty, solver={"cut": 20})
    assert cut.cost == pytest.approx(20 / 20 + 0.02 * 21 / 2)
    assert cut.details["edge_mass"] > 0.05


def test_a_policy_needs_no_answer_where_it_never_comes():
    table = [1] + [0] * 49
    assert qgym.evaluate(Stock(), lambda obs: table[int(obs[0])]).cost == pytest.approx(0.91)


@pytest.mark.parametrize(
    ("system", "policy", "expected"),
    [
        (Queue(arrival_rate=0.999, speeds=1), lambda obs: 0, 999),
        (Queue(arrival_rate=6000, servers=10**6), lambda obs: 0, poisson(3000).mean()),
        (Queue(speeds=(0, 2), power=(0, 0)), lambda obs: int(obs[0] > 5000), 5001),
        (Queue(speeds=0, special=5000, ships=True), lambda obs: 0, 2499.5),
    ],
    ids=["heavy load", "many servers", "far threshold", "long cycle"],
)
def test_a_long_queue_is_not_called_unstable(system, policy, expected):
    row = qgym.evaluate(system, policy)
    assert (row.exact, row.cost) == (True, pytest.approx(expected, rel=1e-6))


def test_an_overloaded_queue_is_unstable_and_has_no_optimum():
    assert not qgym.evaluate(Queue(speeds=0.9), lambda obs: 0, solver=SMALL).stable
    with pytest.raises(UnstableError, match=r"'jobs' still piles up.*no policy keeps it stable"):
        qgym.solve(Queue(speeds=0.9), **SMALL)
    with pytest.raises(UnstableError, match="give it a holding cost"):
        qgym.solve(Queue(holding=0, **GEARS), **SMALL)


def test_a_queue_at_load_one_is_refused_by_name():
    with pytest.raises(qgym.TooLargeError, match="'jobs' is at or too near its critical load"):
        qgym.solve(Queue(speeds=1))


def test_a_refusal_names_the_limit():
    with pytest.raises(qgym.TooLargeError, match=r"more than 500 states.*solver.max_states"):
        qgym.solve(Queue(arrival_rate=0.99, speeds=1), max_states=500)


@pytest.mark.parametrize("forbidding", [{"forbidden": 1}, {"shift_costs": (0, 1e15, 0)}])
def test_an_infinite_or_huge_cost_forbids_an_action(forbidding):
    system = Queue(speeds=(1.25, 10, 2), power=(0, 0, 0), **forbidding)
    assert qgym.solve(system).cost == pytest.approx(1.0, rel=1e-7)


def test_a_policy_that_takes_a_forbidden_action_costs_infinitely_much():
    row = qgym.evaluate(Queue(speeds=(2, 3), power=(0, 0), forbidden=1), lambda obs: 1)
    assert (row.cost, row.stable) == (math.inf, True)
    with pytest.raises(ValueError, match="every policy of Queue has an infinite cost"):
        qgym.solve(Queue(forbidden=0))


def test_hidden_variables_make_the_optimum_a_bound():
    class Unseen(Queue):
        variables = (Variable("jobs"), Variable("gear", high=0, hidden=True))

    optimum = qgym.solve(Unseen())
    assert (optimum.kind, optimum.cost) == ("bound", pytest.approx(1.0))


def test_an_agent_that_cannot_learn_from_infinite_costs_says_so():
    system = Queue(speeds=(1.25, 10, 2), power=(0, 0, 0), forbidden=1)
    assert suitable_agent(system)[0] == "search"
    assert suitable_agent(system.replace(forbidden=-1))[0] == "afterstate"
    with pytest.raises(ValueError, match="'tabular' cannot learn from the infinite costs of Queue"):
        qgym.train(system, "tabular", steps=20_000, validations=1, validation_jobs=20_000)


class Deliveries(Stock):
    """Each demand takes 25 from the stock, and must be met."""

    variables = (Variable("stock"), Variable("open", high=1))

    def fire(s, event, p, tally):
        if s[1] and s[0] < 25:
            tally[0] += math.inf
        s[0], s[1] = max(s[0] - 25, 0), 1
        return True


def test_an_order_that_the_cut_shortens_does_not_make_the_cost_infinite():
    # The stock is 50 and 25 by turns, and every other demand brings an order.
    system, expected = Deliveries(), 0.02 * 37.5 + 20 / 2
    assert qgym.evaluate(system, order_when_empty).cost == pytest.approx(expected)
    assert qgym.evaluate(Deliveries(lot=20), order_when_empty).cost == math.inf
    assert qgym.solve(system).cost == pytest.approx(expected)


class Counting(Queue):
    variables = (Variable("jobs"), Variable("gear", high=0), Variable("events", hidden=True))

    def fire(s, event, p, tally):
        s[0] += 1 - 2 * event
        s[2] += 1
        return True


def test_a_running_count_is_not_taken_for_an_unstable_queue():
    with pytest.raises(qgym.TooLargeError, match="'events' only rises"):
        qgym.solve(Counting())
    row = qgym.evaluate(Counting(), lambda obs: 0, jobs=100_000)
    assert row.cost == pytest.approx(1.0, abs=2 * row.half_width)
