"""A simulation knows when it cannot be trusted, and calls unstable only what is."""

import math
import warnings

import numba
import numpy as np
import pytest
from support import assert_covers

import qgym
from qgym.api import tuning
from qgym.api.diagnostics import check_tails
from qgym.api.pairing import ranked
from qgym.api.ranking import Comparison
from qgym.api.results import Result
from qgym.api.screening import Trial
from qgym.base.limits import RunawayError
from qgym.engine.statistics import in_phase, skewness_of_mean

PARETO = {"name": "pareto", "shape": 2.1}
HEAVY = {"name": "dispatch", "sizes": PARETO}


class Lots(qgym.MarkovSystem):
    """Unit Poisson demand, met from lots of `size`."""

    size: int = 200
    holding: float = 0.02
    variables = (qgym.Variable("stock"),)
    events = ("demand",)
    actions = ("wait", "order")

    def rates(s, p, out):
        out[0] = 1.0

    def fire(s, event, p, tally):
        s[0] -= s[0] > 0
        return True

    def act(s, action, p, tally):
        s[0] += p.size * action
        tally[0] += 20.0 * action
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * p.holding * s[0]


class Pool(qgym.MarkovSystem):
    """M/M/c. A queue of length `forbidden` has an infinite cost."""

    arrival_rate: float = 1.0
    servers: int = 1
    service_rate: float = 2.0
    forbidden: int = 10**12
    variables = (qgym.Variable("jobs"),)
    events = ("arrival", "departure")
    actions = ("serve",)

    def rates(s, p, out):
        out[0], out[1] = p.arrival_rate, p.service_rate * min(s[0], p.servers)

    def fire(s, event, p, tally):
        s[0] += 1 if event == 0 else -1
        tally[0] += np.inf if s[0] == p.forbidden else 0.0
        return True

    def act(s, action, p, tally):
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * s[0]


@numba.njit
def order_when_empty(obs):
    return int(obs[0] == 0)


@numba.njit
def serve(obs):
    return 0


def simulated(env, policy, jobs=1_000_000, **run):
    return qgym.evaluate(env, policy, method="simulate", jobs=jobs, **run)


def doubted(env, policy, words, **run):
    with pytest.warns(qgym.ShortRunWarning, match=words):
        row = simulated(env, policy, **run)
    assert row.stable and math.isfinite(row.cost)
    assert (row.converged, row.half_width) == (False, None)


def pollaczek_khinchine(load, shape=2.1):
    mean, square = shape / (shape - 1), shape / (shape - 2)
    return mean + load / mean * square / (2 * (1 - load))


def test_a_heavy_tail_gets_the_closed_form():
    row = qgym.evaluate(HEAVY, "random")
    assert (row.exact, row.half_width, round(row.cost, 2)) == (True, 0, 23.91)
    assert row.metrics["mean_sojourn"] == pytest.approx(pollaczek_khinchine(0.8))
    assert row.metrics["mean_wait"] == pytest.approx(row.cost - 2.1 / 1.1)
    assert row.metric_half_widths["mean_wait"] == 0
    assert row.converged and row.metric_half_widths["p50_sojourn"] is None
    assert "closed form" in row.notes[0]
    uneven = qgym.evaluate(HEAVY, {"name": "random", "split": [9, 11]}, jobs=20_000)
    expected = 0.45 * pollaczek_khinchine(0.72) + 0.55 * pollaczek_khinchine(0.88)
    assert uneven.cost == pytest.approx(expected)


def test_the_method_decides_between_the_formula_and_the_simulation():
    assert qgym.evaluate(HEAVY, "random", method="exact").cost == pytest.approx(23.909, abs=1e-3)
    assert qgym.evaluate("dispatch", "random").exact
    assert not qgym.evaluate("dispatch", "random", jobs=1_000_000).exact
    assert not any(row.exact for row in qgym.compare("dispatch", ["random", "lwl"]))
    with pytest.warns(qgym.ShortRunWarning, match="heavy tail"):
        finding = qgym.analyze(HEAVY, jobs=50_000)[0]
    assert finding.half_width is None and finding.simulated != finding.theory


def test_a_limit_for_many_servers_is_no_closed_form():
    with pytest.raises(ValueError, match="no finite Markov state"):
        qgym.evaluate("power_of_d", "proportional", method="exact")


@pytest.mark.parametrize("seed", range(3))
def test_a_heavy_tail_warns_on_every_seed(seed):
    doubted(HEAVY, "random", "heavy tail in sizes", seed=seed, jobs=200_000)


@pytest.mark.parametrize(
    ("name", "parameters", "heavy"),
    [
        ("dispatch", {"sizes": PARETO | {"shape": 3}}, True),
        ("dispatch", {"sizes": PARETO | {"shape": 1.8}}, True),
        ("dispatch", {"sizes": {"name": "lognormal", "scv": 50}}, True),
        ("dispatch", {"sizes": {"name": "bounded_pareto", "maximum": 1e7}}, True),
        ("dispatch", {"sizes": PARETO | {"shape": 1.3}, "discipline": "ps"}, True),
        ("idle_timeout", {"sizes": PARETO}, True),
        ("power_of_d", {"sizes": PARETO}, True),
        ("fluid_polling", {"switchovers": PARETO}, True),
        ("dispatch", {"sizes": PARETO, "discipline": "ps"}, False),
        ("dispatch", {"sizes": PARETO | {"shape": 6}}, False),
        ("dispatch", {"sizes": {"scv": 20}}, False),
        ("dispatch", {"sizes": "deterministic"}, False),
        ("dispatch", {"sizes": "lognormal"}, False),
        ("dispatch", {"sizes": "uniform"}, False),
    ],
)
def test_the_moments_tell_a_heavy_tail(name, parameters, heavy):
    assert bool(check_tails(qgym.make_system(name, **parameters), 10**6)) == heavy


def test_the_checks_on_batches_find_their_faults_and_seldom_cry_wolf():
    rng = np.random.default_rng(0)
    light, heavy = rng.gamma(2, size=(500, 16, 8)), rng.pareto(1.1, (500, 16, 8))
    alarms = [np.mean([skewness_of_mean(run.ravel()) > 0.5 for run in x]) for x in (light, heavy)]
    assert alarms[0] < 0.01 and alarms[1] > 0.5
    assert sum(map(in_phase, light)) <= 1
    assert all(in_phase(run + np.arange(8)) for run in light)


def test_light_tails_pass_without_a_warning():
    for seed in range(20):
        assert simulated("dispatch", "random", seed=seed, jobs=400_000).notes == []


@pytest.mark.parametrize("size", [200, 201, 333, 1000])
def test_a_cycle_that_all_replications_follow_in_phase_is_stable(size):
    row = simulated(Lots(size=size), order_when_empty)
    assert row.stable
    assert_covers(row.cost, row.half_width, 20 / size + 0.01 * (size + 1))


@pytest.mark.parametrize("holding", [0.02, 0])
@pytest.mark.parametrize("size", [100_000, 10**7])
def test_a_run_shorter_than_a_cycle_is_doubted_though_all_replications_agree(size, holding):
    doubted(Lots(size=size, holding=holding), order_when_empty, "too short")


@pytest.mark.parametrize("threshold", [100_000, 2_000_000, 50_000_000])
def test_a_huge_threshold_is_not_instability(threshold):
    policy = qgym.make_policy("n_policy", "sleep_timer", threshold=threshold)
    policy.stable = None
    doubted(policy.system, policy, "too short")


@pytest.mark.parametrize(
    "parameters", [{"service_rate": 1 / 0.999}, {"servers": 10**7, "service_rate": 2e-7}]
)
def test_a_system_that_fills_slowly_is_not_unstable(parameters):
    doubted(Pool(**parameters), serve, "too short")


@pytest.mark.parametrize("load", [1.01, 2])
def test_an_overload_is_unstable(load):
    row = simulated(Pool(service_rate=1 / load), serve)
    assert (row.stable, row.cost) == (False, math.inf)


def test_an_infinite_cost_is_an_infinite_mean():
    row = simulated(Pool(forbidden=3), serve)
    assert (row.stable, row.cost, row.notes) == (True, math.inf, ["the mean is infinite"])


def test_the_simulators_room_is_no_verdict_on_a_stable_policy(monkeypatch):
    def crowded(policy, run):
        raise RunawayError("more than 100 jobs are waiting")

    monkeypatch.setattr("qgym.api.run_length.simulate", crowded)
    with pytest.raises(RunawayError, match="though the policy is stable: more than 100"):
        simulated("dispatch", "jsq")
    # Shorter runs fit, and show whether the queue was on its way to the limit.
    assert not simulated(Pool(service_rate=0.5), serve).stable
    with pytest.raises(RunawayError, match="nothing shows"):
        simulated(Pool(), serve)


def test_a_simulated_row_below_the_optimum_is_marked_once():
    rows = [Result("optimal", 5.0, True, gap=0.0), Result("seer", 4.0, False, 0.1, kind="bound")]
    rows += [Result("a", cost, False, 0.1) for cost in (5.01, 4.95, 4.4)]
    _, bound, above, near, far = ranked(ranked(rows))
    assert bound.notes == above.notes == []
    assert ["by chance" in note for note in near.notes + far.notes] == [True, False]


def test_the_table_marks_it_too():
    rows = [Result("optimal", 5.0, True, gap=0.0), Result("sed", 4.4, False, 0.1)]
    text = repr(Comparison(ranked(rows)))
    assert "(see note)" in text and "sed: below the exact optimum" in text


@pytest.mark.parametrize("method", ["auto", "simulate"])
@pytest.mark.parametrize("name", ["n_policy", "hysteresis"])
def test_tuning_is_not_fooled_by_runs_shorter_than_a_cycle(name, method):
    env = {"name": "sleep_timer", "delay_weight": 1e-4}
    free = {"threshold": "best"} | ({"sleep_at": "best"} if name == "hysteresis" else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qgym.ShortRunWarning)
        row = qgym.evaluate(env, {"name": name, **free}, method=method)
    assert row.cost + row.half_width >= 5.63 and row.cost <= 6.01


def search(trials, monkeypatch):
    monkeypatch.setattr(tuning, "score_candidate", lambda point, scoring: trials[point[0]])
    return tuning._search(tuning._Candidates(lambda point: point, None), [len(trials)], 18)[0]


def test_tuning_searches_a_second_valley(monkeypatch):
    costs = [min(1 + abs(i - 20) / 100, abs(i - 123) / 2.5) for i in range(161)]
    assert search([Trial(cost, exact=True) for cost in costs], monkeypatch) == 123


def test_tuning_follows_a_long_valley_without_scoring_every_neighbour(monkeypatch):
    scored = []

    def score_candidate(point, scoring):
        scored.append(point)
        return Trial(100 * abs(point[0] - 2) + 100 * abs(point[1] - 2) - point[2], exact=True)

    monkeypatch.setattr(tuning, "score_candidate", score_candidate)
    candidates = tuning._Candidates(lambda point: point, None)
    assert tuning._descend(candidates, (2, 2, 0), [1, 1, 1], [5, 5, 50]) == (2, 2, 49)
    # Each of the 50 steps has nine new neighbours.
    assert len(scored) < 100


def test_a_simulated_candidate_must_beat_an_exact_one_by_its_interval(monkeypatch):
    assert search([Trial(0.95, 0.1), Trial(1.0, exact=True)], monkeypatch) == 1
    assert search([Trial(0.85, 0.1), Trial(1.0, exact=True)], monkeypatch) == 0


def test_the_search_for_instability_is_shorter_only_where_long_queues_are_slow_to_simulate():
    def jobs_followed(discipline):
        system = qgym.make_system("dispatch", load=0.51, discipline=discipline)
        row = qgym.evaluate(system, qgym.rule(system, lambda obs, p, q: 0))
        assert not row.stable
        return row.notes[0]

    assert "for 4,000,000 jobs" in jobs_followed("fifo")
    assert "for 500,000 jobs" in jobs_followed("srpt")
