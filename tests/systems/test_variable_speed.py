import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm
from support import assert_covers, assert_theory_matches_simulation
from system_facts import Facts

import qgym
from qgym.engine.statistics import estimate

EXPONENTIAL = {"name": "exponential", "mean": 100}
ONE_STATE = {"switch_rates": [[0]], "time_per_work": 2.4848, "volatility": 0.98773}
# Noise and switches that are both large within one job, and jobs that hardly ever meet.
ROUGH = {
    "switch_rates": [[0, 2], [1, 0]],
    "time_per_work": [0.5, 3],
    "volatility": [1.2, 0.4],
    "arrival_rate": 0.002,
    "thresholds": [0.5, 2],
}


def model(**parameters):
    return qgym.make_system("variable_speed", **parameters)


def theory(**parameters):
    return {p.metric: p.value for p in model(**parameters).theory()}


def test_the_papers_base_case_is_the_mean_speed():
    model(arrival_rate=1 / 248.49)
    with pytest.raises(ValueError, match="unstable"):
        model(arrival_rate=1 / 248.48)


def test_one_quiet_state_is_the_m_m_1_queue():
    quiet = {"sizes": EXPONENTIAL, "volatility": 0, "load": 0.8}
    assert theory(**quiet, time_per_work=2)["mean_sojourn"] == pytest.approx(1000)
    # Speeds that differ by a hair take the other route, through the quasi-birth-death process.
    assert theory(**quiet, time_per_work=[2, 2 + 1e-9])["mean_sojourn"] == pytest.approx(1000)


def test_the_service_distribution_is_the_papers_integral():
    def given(work):
        return math.exp(-work / 100) / 100 * norm.sf(250, 2.4848 * work, 0.98773 * math.sqrt(work))

    expected = quad(given, 0, 4000, points=[50, 100, 200])[0]
    assert theory(**ONE_STATE, sizes=EXPONENTIAL)["service_above_250"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {**ONE_STATE, "thresholds": [240, 260]},
        {**ONE_STATE, "sizes": EXPONENTIAL, "thresholds": [0, 250, 1000]},
        {**ONE_STATE, "sizes": {"name": "empirical", "samples": [0, 100]}, "thresholds": [0, 250]},
        {"volatility": 0, "sizes": {"name": "erlang", "mean": 100, "phases": 4}},
        {"volatility": 0, "sizes": {"name": "hyperexponential", "mean": 100}, "load": 0.5},
        # Switches between equal states must leave the Brownian motion as it is.
        {**ROUGH, "time_per_work": 1, "volatility": 1.5, "sizes": "uniform", "arrival_rate": 0.5},
    ],
)
def test_simulation_matches_theory(parameters):
    assert_theory_matches_simulation(model(**parameters), jobs=500_000)


def test_a_lone_job_matches_the_transform_of_first_passages():
    """Work done by time t is inverse Gaussian, so an exponential size ends at a rate by state."""
    pace, variance = np.array(ROUGH["time_per_work"]), np.array(ROUGH["volatility"]) ** 2
    ending = (np.sqrt(pace**2 + 2 * variance) - pace) / variance
    stays = np.linalg.inv(np.diag(ending) - np.array([[-2, 2], [1, -1]]))
    expected = np.array([1 / 3, 2 / 3]) @ stays @ (ending * pace)
    found = model(**ROUGH, sizes="exponential").simulate(60_000, 0)
    assert_covers(*found["mean_service"], expected)


def test_a_lone_job_matches_the_papers_stepwise_method():
    rng, jobs, steps = np.random.default_rng(0), 10_000, 2000
    pace, volatility = np.array(ROUGH["time_per_work"]), np.array(ROUGH["volatility"])
    state, clock = (rng.random(jobs) < 2 / 3).astype(int), np.zeros(jobs)
    switch = rng.exponential(size=jobs) / (2 - state)
    for _ in range(steps):
        clock += pace[state] / steps + volatility[state] * rng.normal(size=jobs) / steps**0.5
        while len(due := np.flatnonzero(clock >= switch)):
            state[due] ^= 1
            switch[due] += rng.exponential(size=len(due)) / (2 - state[due])
    found = model(**ROUGH, sizes="deterministic").simulate(30_000, 0)
    for name, samples in [
        ("mean_service", clock),
        ("service_moment_2", clock**2),
        ("service_above_2", clock > 2),
        ("negative_service", clock < 0),
    ]:
        ours, theirs = found[name], estimate(samples.astype(float))
        assert_covers(ours.value, math.hypot(ours.half_width, theirs.half_width), theirs.value)


def test_the_unit_of_time_does_not_matter():
    seconds = model(
        arrival_rate=1000 / 350,
        time_per_work=[0.002, 0.004],
        volatility=[0.0004, 0.0015],
        switch_rates=[[0, 0.8], [1.25, 0]],
    )
    ours, theirs = (m.simulate(200_000, 3)["mean_sojourn"].value for m in (seconds, model()))
    assert 1000 * ours == pytest.approx(theirs, rel=1e-6)


def test_pollaczek_khinchine_is_withheld_when_times_are_often_negative():
    assert "mean_sojourn" in theory(**ONE_STATE)
    assert "mean_sojourn" not in theory(**{**ONE_STATE, "volatility": 30})


def test_the_papers_pareto_sizes_have_an_infinite_mean_sojourn():
    heavy = model(sizes={"name": "pareto", "shape": 1.25, "minimum": 20})
    found = {f.metric: f for f in qgym.analyze(heavy, jobs=20_000)}
    assert (found["mean_sojourn"].theory, found["mean_sojourn"].simulated) == (math.inf, None)
    assert found["mean_service"].half_width == found["service_above_250"].half_width == math.inf
    alike = {f.metric: f for f in qgym.analyze(heavy.replace(**ONE_STATE), jobs=20_000)}
    tail = alike["service_above_250"]
    assert_covers(tail.simulated, tail.half_width, tail.theory)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"load": 0.5, "arrival_rate": 0.001}, "not both"),
        ({"time_per_work": [1, 2, 3]}, "1 or 2 values"),
        ({"time_per_work": 0}, "between"),
        ({"volatility": -1}, "zero, or"),
        ({"switch_rates": [[1, 1], [1, 0]]}, "diagonal"),
        ({"switch_rates": [[0, 1], [0, 0]]}, "every state"),
        ({"switch_rates": [[0, 1], [1]]}, "square"),
    ],
)
def test_bad_parameters_are_refused(parameters, words):
    with pytest.raises(ValueError, match=words):
        model(**parameters)


FACTS = {
    "variable_speed": Facts(
        own_tests=["test_simulation_matches_theory", "test_the_unit_of_time_does_not_matter"],
    ),
}
