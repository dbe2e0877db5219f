import math

import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation
from system_facts import Facts

import qgym
from qgym.engine.statistics import jackknife


def model(**parameters):
    return qgym.make_system("wlan", **parameters)


def theory(**parameters):
    return {p.metric: p.value for p in model(**parameters).theory()}


@pytest.mark.parametrize(("alpha", "window"), [(3, 63), (4, 127), (2.2, 1)])
def test_theory_is_the_papers_theorem(alpha, window):
    chain = np.eye(window, k=-1)
    chain[0] = 1 / window
    again = np.array([np.linalg.matrix_power(chain, k)[0, 0] for k in range(1, window + 1)])
    delta = 2 / alpha
    gammas = math.gamma(1 - delta) * math.gamma(1 + delta)
    exponent = 2 / (window + 1) * 0.02 * math.pi * 3.1623**delta * 25 * gammas
    values = theory(density=0.02, distance=5, path_loss=alpha, window=window)
    assert values["success_probability"] == pytest.approx(math.exp(-exponent), rel=1e-10)
    factor = np.exp(again * (1 - delta) * exponent).mean()
    assert values["dependency_factor"] == pytest.approx(factor, rel=1e-10)


def test_a_whole_network_with_running_counters_agrees():
    """Every node is drawn, with its own counter, and success is read off the SINR."""
    rng, networks, backoff = np.random.default_rng(0), 40_000, [0.2, 0.7, 0.1]
    owner = np.repeat(np.arange(networks), rng.poisson(0.25 * math.pi * 3**2, networks))
    gain = (3 * np.sqrt(rng.random(len(owner)))) ** -3.5
    counters, successes = np.ones(len(owner), int), []
    for slot in range(-25, 4):
        sending = counters == 1
        if slot >= 0:
            power = sending * gain * rng.exponential(size=len(owner))
            sinr = rng.exponential(size=networks) / (0.05 + np.bincount(owner, power, networks))
            successes.append(sinr > 2)
        counters[sending] = 2 + rng.choice(3, sending.sum(), p=backoff)
        counters -= 1
    second = np.array(successes)[1 + rng.choice(3, networks, p=backoff), np.arange(networks)]
    totals = np.column_stack([np.ones(networks), successes[0], successes[0] & second])
    found, _ = jackknife(
        totals.reshape(16, -1, 3).sum(axis=1),
        lambda t: {
            "success_probability": t[1] / t[0],
            "dependency_factor": t[2] * t[0] / t[1] ** 2,
        },
    )
    values = theory(
        density=0.25,
        distance=1,
        path_loss=3.5,
        sinr_threshold=2,
        backoff=backoff,
        radius=3,
        noise={"name": "deterministic", "mean": 0.05},
    )
    for name, (value, half_width) in found.items():
        assert_covers(value, half_width, values[name])
    assert found["dependency_factor"].value - 1 > 4 * found["dependency_factor"].half_width


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"path_loss": 3, "window": 127},
        {"path_loss": 3, "radius": 60},
        {"radius": 8, "window": 3, "density": 0.01},
        {"window": 1, "density": 0.002},
        {"backoff": [0, 5, 0, 0, 1, 0], "density": 0.004, "noise": {"mean": 1e-5, "scv": 1}},
    ],
)
def test_simulation_matches_theory(parameters):
    assert_theory_matches_simulation(model(**parameters), jobs=100_000)


def test_the_unit_of_length_does_not_matter():
    assert theory(density=5e4, distance=0.01, radius=0.06) == pytest.approx(theory(radius=60))


def test_the_dependence_falls_with_the_path_loss_only_at_high_thresholds():
    def rise(threshold):
        low, high = (theory(path_loss=a, sinr_threshold=threshold) for a in (3, 4))
        return high["dependency_factor"] - low["dependency_factor"]

    assert rise(3.1623) < 0 < rise(0.5)


def test_successes_too_rare_to_sample_get_no_interval():
    assert all(e.half_width == math.inf for e in model(density=1).simulate(1000, 0).values())


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"path_loss": 2}, "above 2"),
        ({"window": 0}, "between 1"),
        ({"window": 3, "backoff": [1, 1]}, "not both"),
        ({"backoff": [0, 0]}, "not all zero"),
        ({"density": 1000}, "lower density"),
    ],
)
def test_bad_parameters_are_refused(parameters, words):
    with pytest.raises(ValueError, match=words):
        model(**parameters)


FACTS = {
    "wlan": Facts(
        own_tests=["test_simulation_matches_theory", "test_the_unit_of_length_does_not_matter"],
    ),
}
