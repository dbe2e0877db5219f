"""Constrained optima, against linear programmes that share no code with the solver."""

import math
import re

import numpy as np
import pytest
from random_systems import HALF_WIDTHS, TOP, RandomSystem, reachable
from scipy.optimize import linprog

import qgym
from qgym import Variable

SPEEDS, POWER = (0.0, 0.5, 1.2, 2.0), (0.0, 1.0, 6.0, 16.0)


class Speeds(qgym.MarkovSystem):
    """M/M/1 with four speeds. With a `refusal` price of 0 or more, jobs may be turned away."""

    holding: float = 0.0
    refusal: float = -1.0
    variables = (Variable("jobs"), Variable("gear", high=3), Variable("arriving", high=1))
    events = ("arrival", "departure")
    actions = ("off", "slow", "medium", "fast", "refuse", "admit")
    measures = ("mean_jobs", "mean_power", "loss_rate", "surplus")

    def rates(s, p, out):
        out[0], out[1] = 1.0, SPEEDS[s[1]] * (s[0] > 0)

    def fire(s, event, p, tally):
        if event == 0 and p.refusal >= 0:
            s[2] = 1
        else:
            s[0] += 1 - 2 * event
        return True

    def allowed(s, action, p):
        return (action >= 4) == (s[2] == 1)

    def act(s, action, p, tally):
        if action < 4:
            s[1] = action
            return False
        s[0], s[2] = s[0] + action - 4, 0
        tally[0] += p.refusal * (action == 4)
        tally[3] += action == 4
        return True

    def accrue(s, p, dt, tally):
        tally[0] += dt * (p.holding * s[0] + POWER[s[1]])
        tally[1] += dt * s[0]
        tally[2] += dt * POWER[s[1]]
        tally[4] += dt * (SPEEDS[s[1]] - 1)

    def summarise(self, means):
        throughput = 1 - means["loss_rate"]
        return {
            **means,
            "throughput": throughput,
            "mean_sojourn": means["mean_jobs"] / max(throughput, 1e-300),
            "product": means["mean_jobs"] * means["mean_power"],
            "smaller": min(means["mean_jobs"], means["mean_power"]),
            "mismatch": abs(means["surplus"]),
            "per_surplus": means["mean_jobs"] / means["surplus"],
        }


def speeds_programme(system, constraints, longest=70):
    """In the shares of time with n jobs, a speed, and an answer to the next arrival."""
    answers = (0, 1) if system.refusal >= 0 else (1,)
    n, gear, admits = np.array(
        [(n, g, a) for n in range(longest + 1) for g in range(4) for a in answers]
    ).T
    power, speed = np.take(POWER, gear), np.take(SPEEDS, gear)
    cuts = [admits * (n == i) - speed * (n == i + 1) for i in range(longest)]
    terms = {"mean_jobs": n, "mean_power": power, "loss_rate": 1 - admits, "throughput": admits}
    rows = []
    for metric, limit in constraints.items():
        for side, x in (limit if isinstance(limit, dict) else {"max": limit}).items():
            row = n - x * admits if metric == "mean_sojourn" else terms[metric] - x
            rows.append(row if side == "max" else -row)
    # Jobs that vanish at the top are charged for.
    cost = system.holding * n + power + system.refusal * (1 - admits) + 1e4 * (n == longest)
    equal, tight = [*cuts, np.ones(len(n))], {"primal_feasibility_tolerance": 1e-10}
    found = linprog(cost, rows, np.zeros(len(rows)), equal, np.eye(len(equal))[-1], options=tight)
    assert found.success
    return found.fun


def test_the_least_power_with_three_jobs_on_average():
    best = qgym.solve(Speeds(), constraints={"mean_jobs": 3})
    assert best.cost == pytest.approx(5.2237, abs=5e-5)
    assert best.lower <= best.cost <= best.upper < best.lower + 1e-5
    assert best.details["binding"] == ["mean_jobs"]
    run = qgym.evaluate(Speeds(), best.controller, method="simulate", jobs=400_000)
    assert abs(run.cost - best.cost) < HALF_WIDTHS * run.half_width
    assert abs(run.metrics["mean_jobs"] - 3) < HALF_WIDTHS * run.metric_half_widths["mean_jobs"]
    # One limit needs a draw at one queue length only, and far beyond the cut the queue falls.
    obs = np.array([[n, 2, 0] for n in (*range(1, 20), 10**6)])
    chances = best.controller.probabilities(obs, np.tile(np.arange(6) < 4, (len(obs), 1)))
    assert (chances.max(axis=1) < 1).sum() == 1
    assert chances[-1, :4] @ SPEEDS > 1


CASES = [
    (Speeds(), {"mean_jobs": 3}),
    (Speeds(), {"mean_sojourn": 1.3}),
    (Speeds(holding=1), {"mean_power": 5}),
    (Speeds(holding=1), {"mean_jobs": {"min": 4, "max": 6}}),
    (Speeds(holding=1, refusal=3), {"throughput": {"min": 0.9}}),
    (Speeds(holding=0.1, refusal=12), {"mean_sojourn": 1.7}),
    (Speeds(refusal=1), {"loss_rate": 0.05, "mean_sojourn": 2.2}),
]


@pytest.mark.parametrize(("system", "constraints"), CASES, ids=str)
def test_the_cost_and_the_prices_are_those_of_a_linear_programme(system, constraints):
    best = qgym.solve(system, constraints=constraints)
    assert best.cost == pytest.approx(speeds_programme(system, constraints), rel=1e-6)
    own = qgym.evaluate(system, best.controller, method="exact")
    assert own.cost == pytest.approx(best.cost, rel=1e-6)
    for metric, limit in constraints.items():
        side, value = ("min", limit["min"]) if isinstance(limit, dict) else ("max", limit)
        assert own.metrics[metric] == pytest.approx(value, rel=1e-5)
        costs = [
            speeds_programme(system, {**constraints, metric: {side: value + step}})
            for step in (-1e-4, 1e-4)
        ]
        slope = abs(costs[1] - costs[0]) / 2e-4
        assert best.details["prices"][metric] == pytest.approx(slope, rel=2e-3)


def test_a_slack_limit_is_free():
    system = Speeds(holding=1)
    best = qgym.solve(system, constraints={"mean_power": 10})
    assert best.cost == pytest.approx(qgym.solve(system).cost, rel=1e-7)
    assert (best.details["prices"], best.details["binding"]) == ({"mean_power": 0.0}, [])


@pytest.mark.parametrize("jobs", [25, 1000])
def test_a_limit_that_is_slack_at_short_cuts_does_not_let_jobs_vanish(jobs):
    # A stable queue is served at a mean speed of 1, which 0.5 and 1.2 give most cheaply.
    best = qgym.solve(Speeds(), constraints={"mean_jobs": jobs})
    assert best.cost == pytest.approx(1 + 5 * 0.5 / 0.7, rel=1e-6)
    assert qgym.evaluate(Speeds(), best.controller).cost == pytest.approx(best.cost, rel=1e-6)


def test_a_limit_of_zero_is_met_exactly():
    best = qgym.solve(Speeds(holding=1, refusal=20), constraints={"loss_rate": 0})
    assert best.cost == pytest.approx(qgym.solve(Speeds(holding=1)).cost, rel=1e-5)
    assert best.metrics["loss_rate"] < 1e-9


@pytest.mark.parametrize(
    ("system", "constraints", "words", "value"),
    [
        (Speeds(), {"mean_jobs": 0.9}, "least achievable mean_jobs is", 1.0),
        (Speeds(holding=1), {"mean_power": 4}, "least achievable mean_power is", 32 / 7),
        (Speeds(), {"mean_jobs": 3, "mean_power": 5}, "mean_jobs <= 3: the .* then", 5.22368),
        (Speeds(refusal=1), {"throughput": {"min": 2}}, "greatest achievable throughput is", 1.0),
        # To admit nobody is no way to shorten the sojourn.
        (Speeds(holding=1, refusal=3), {"mean_sojourn": 0.4}, "achievable mean_sojourn is", 0.5),
    ],
)
def test_an_impossible_limit_gets_the_best_value(system, constraints, words, value):
    with pytest.raises(ValueError, match=words) as error:
        qgym.solve(system, constraints=constraints)
    assert float(str(error.value).split()[-1]) == pytest.approx(value, rel=1e-5)


def test_a_best_value_that_only_long_queues_approach_is_extrapolated():
    # Without wake-ups: awake a tenth of the time, and otherwise asleep and listening.
    least = 0.1 * 20 + 0.9 * (2 + 0.5 * 4)
    with pytest.raises(ValueError, match=f"mean_power is about {least:.4g}$"):
        qgym.solve("sleep_timer", constraints={"mean_power": 5})
    near = qgym.solve("sleep_timer", constraints={"mean_power": least + 0.1})
    own = qgym.evaluate("sleep_timer", near.controller)
    assert (own.cost, own.metrics["mean_power"]) == pytest.approx((near.cost, least + 0.1))


@pytest.mark.parametrize("metric", ["product", "smaller", "mismatch", "per_surplus"])
def test_a_metric_that_is_no_ratio_of_linear_terms_is_refused_by_name(metric):
    with pytest.raises(ValueError, match=f"cannot limit '{metric}'"):
        qgym.solve(Speeds(holding=1, refusal=3), constraints={metric: 2})


@pytest.mark.parametrize(
    ("env", "options", "words"),
    [
        ("routing", {"constraints": {"mean_job": 3}}, "did you mean 'mean_jobs'"),
        ("routing", {"constraints": 3}, "must map each metric"),
        ("routing", {"constraints": {"mean_jobs": math.nan}}, "mean_jobs must be a finite"),
        ("routing", {"constraints": {"mean_jobs": {"most": 3}}}, "known: max, min"),
        ("routing", {"constraints": {"mean_jobs": {"min": 3, "max": 2}}}, "min above its max"),
        ("routing", {"constraints": {"mean_jobs": 3}, "discount": 0.1}, "or a discount"),
        ("dispatch", {"constraints": {"mean_sojourn": 3}}, "constraints need a Markov"),
        ("idle_timeout", {"constraints": {"mean_power": 3}}, "constraints need a Markov"),
        (
            {"name": "priority_retrial", "retrial": "deterministic"},
            {"constraints": {"mean_sojourn": 3}},
            "constraints need a Markov",
        ),
    ],
)
def test_limits_are_never_ignored(env, options, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        qgym.solve(env, **options)


def test_hidden_variables_give_a_bound():
    env = {"name": "delayed_info", "load": 0.3}
    best = qgym.solve(env, constraints={"utilisation_0": 0.1}, tolerance=1e-3)
    assert best.kind == "bound"
    assert best.metrics["utilisation_0"] == pytest.approx(0.1, rel=1e-3)


class Rooms(qgym.MarkovSystem):
    """From a hall to a cheap, noisy room or a dear, quiet one. The first place can be left."""

    # Whether one may go from room to room, and whether one starts in the hall.
    doors: int = 0
    hall: int = 1
    events = ("tick",)
    actions = ("noisy", "quiet")
    measures = ("noise",)

    @property
    def variables(self):
        return (Variable("room", high=2, start=2 * self.hall),)

    def rates(s, p, out):
        out[0] = 1.0

    def fire(s, event, p, tally):
        return True

    def act(s, action, p, tally):
        tally[0] += 5.0 * (p.doors > 0 and action != s[0])
        s[0] = action
        return False

    def allowed(s, action, p):
        return p.doors > 0 or action == s[0] or s[0] == 2 * p.hall

    def accrue(s, p, dt, tally):
        tally[0] += dt * (s[0] == 1)
        tally[1] += dt * (s[0] == 0)


def test_a_choice_for_good_is_drawn_on_the_way_in():
    best = qgym.solve(Rooms(), constraints={"noise": 0.3})
    own = qgym.evaluate(Rooms(), best.controller, method="exact")
    assert (best.cost, own.cost, own.metrics["noise"]) == pytest.approx((0.7, 0.7, 0.3))


def test_closed_classes_that_can_be_joined_are_joined_and_the_row_says_so():
    system = Rooms(doors=1, hall=0)
    best = qgym.solve(system, constraints={"noise": 0.3})
    own = qgym.evaluate(system, best.controller, method="exact")
    assert best.lower == pytest.approx(0.7) and 0.7 < best.cost < 0.701
    assert (own.cost, own.metrics["noise"]) == pytest.approx((best.cost, 0.3))
    assert "switches between them rarely" in best.notes[0]


def test_simulation_of_returned_policy_matches_constrained_cost():
    env = {"name": "capacity", "setup_cost": 1000}
    best = qgym.solve(env, constraints={"mean_servers": 2.5})
    simulated = qgym.evaluate(env, best.controller, method="simulate", jobs=1_000_000)
    assert simulated.cost == pytest.approx(best.cost, abs=2 * simulated.half_width)
    assert simulated.half_width < 0.1
    assert simulated.metrics["mean_servers"] == pytest.approx(2.5, abs=0.2)
    # Two servers cost 2 + 5 E(N - 2)+ for N ~ Poisson(2), and three cost 3 + 5 E(N - 3)+.
    two, three = 2 + 20 * np.exp(-2), 45 * np.exp(-2) - 2
    assert best.lower == pytest.approx((two + three) / 2, rel=1e-5)
    assert best.lower < best.cost < 1.03 * best.lower
    costly = qgym.solve(env | {"setup_cost": 1e5}, constraints={"mean_servers": 2.5})
    assert costly.cost == pytest.approx(two) and "stays in one set" in costly.notes[0]


def test_an_optimum_that_no_stationary_policy_has_is_refused():
    with pytest.raises(RuntimeError, match=r"is 0\.7, by a single draw"):
        qgym.solve(Rooms(hall=0), constraints={"noise": 0.3})


class Measured(RandomSystem):
    measures = ("level", "mode")

    def accrue(s, p, dt, tally):
        tally[0] += dt * (p.holding * s[0] + p.running[min(s[0], TOP), s[1]])
        tally[1] += dt * s[0]
        tally[2] += dt * s[1]

    def summarise(self, means):
        return {**means, "ratio": means["level"] / (2 - means["mode"])}


def random_programme(system, mode, ratio):
    """Hordijk and Kallenberg's programme, in long-run flows x and transient ones y; or None."""
    nodes, costs, generator, timed = reachable(system)
    leaving, timed = -generator.T, timed.T
    (levels, modes, _), ones = np.array(nodes).T @ timed, timed.sum(axis=0)
    rows = np.array([modes - mode * ones, levels - ratio * (2 * ones - modes)])
    found = linprog(
        np.append(costs, 0 * ones),
        np.hstack([rows, 0 * rows]),
        [0, 0],
        np.block([[leaving, 0 * leaving], [timed, leaving]]),
        np.eye(2 * len(nodes))[len(nodes)],
        options={"primal_feasibility_tolerance": 1e-9},
    )
    assert found.status in (0, 2)
    return found.fun


@pytest.mark.parametrize("seed", range(12))
def test_random_systems_under_two_limits(seed):
    system = Measured(seed=seed)
    free = qgym.solve(system, max_states=5000).metrics
    limits = {"mode": 0.95 * free["mode"], "ratio": 0.9 * free["ratio"]}
    least = random_programme(system, **limits)
    if least is None:
        with pytest.raises(ValueError, match="no policy meets"):
            qgym.solve(system, constraints=limits, max_states=5000)
        return
    best = qgym.solve(system, constraints=limits, max_states=5000)
    own = qgym.evaluate(system, best.controller, method="exact")
    assert (best.cost, own.cost) == pytest.approx((least, least), rel=1e-5, abs=1e-5)
    assert all(own.metrics[name] <= limit * (1 + 1e-5) for name, limit in limits.items())
