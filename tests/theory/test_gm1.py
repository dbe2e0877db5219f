import mpmath
import numpy as np
import pytest
from support import assert_covers

from qgym.engine.statistics import estimate
from qgym.theory import gm1
from qgym.workload import Empirical, Exponential, Uniform


def six_digits(values):
    return [float(f"{value:.6g}") for value in values]


def theorem_1(services, cost, count):
    """The paper's forward recursion, at the working precision, for a service rate of 1."""
    a = mpmath.mpf(services)
    root = -mpmath.lambertw(-a * mpmath.exp(-a)).real / a
    costs, mean = cost(root, count)
    powers, growth, values = [mpmath.mpf(1)], mpmath.exp(a), [mpmath.mpf(0)]
    for n in range(count):
        powers.append(powers[-1] * a / (n + 1))
        earlier = mpmath.fdot(powers[n:0:-1], values[1:])
        values.append((mean - costs[n] + values[n]) * growth - earlier)
    return np.array(values, float)


def waiting(root, count):
    return range(count), root / (1 - root)


def sojourn_beyond_200(root, count):
    terms = [mpmath.exp(-200)]
    for n in range(1, count):
        terms.append(terms[-1] * 200 / n)
    return np.cumsum(terms), mpmath.exp(-200 * (1 - root))


def test_the_waiting_cost_at_load_four_fifths():
    assert six_digits([gm1.root(1, 1.25)]) == [0.628630]
    values = gm1.value([1, 2, 3, 4, 5, 100], 1, 1.25)
    assert six_digits(values) == [5.90821, 15.6543, 29.3827, 47.1114, 68.8404, 20373.1]
    assert six_digits(gm1.admission_cost(range(4), 1, 1.25)) == [1.69273, 5.90821, 10.7461, 15.7284]


@pytest.mark.parametrize(
    ("services", "cost", "named", "count", "digits"),
    [
        (1 / 0.99, waiting, ("waiting",), 1000, 60),
        (2, waiting, ("waiting",), 200, 180),
        (5, waiting, ("waiting",), 100, 280),
        (1 / 0.99, sojourn_beyond_200, ("sojourn", 200), 1000, 60),
        (2, sojourn_beyond_200, ("sojourn", 200), 300, 350),
    ],
)
def test_values_match_the_papers_recursion_in_many_digits(services, cost, named, count, digits):
    with mpmath.workdps(digits):
        expected = theorem_1(services, cost, count)
    np.testing.assert_allclose(gm1.value(range(count + 1), 1, services, *named), expected, 1e-10)


def test_poisson_arrivals_give_the_mm1_formula():
    n, load = np.array([1, 2, 30, 1000]), 0.7
    expected = n * (2 + load + load * n) / (2 * 2 * (1 - load))
    np.testing.assert_allclose(
        gm1.value(n, 2, Exponential(mean=1 / 1.4), "sojourn"), expected, 1e-9
    )


@pytest.mark.parametrize("gaps", [0.75, Uniform(low=0.25, high=1.25), Empirical(samples=[0, 1.5])])
def test_values_of_any_cost_match_coupled_simulation(gaps):
    rng, runs = np.random.default_rng(0), 100_000

    def cost(n):
        return np.sqrt(n) + 3 * (n % 2)

    def extra_cost(longer, shorter):
        """From just after an arrival, until the two queues agree."""
        jobs, extra, live = np.tile([[longer], [shorter]], runs), np.zeros(runs), np.arange(runs)
        while len(live):
            times = gaps if gaps == 0.75 else gaps.sample(len(live), int(rng.integers(2**32)))
            jobs = np.maximum(jobs - rng.poisson(2 * times, len(live)), 0)
            extra[live] += cost(jobs[0]) - cost(jobs[1])
            live, jobs = live[jobs[0] > jobs[1]], jobs[:, jobs[0] > jobs[1]] + 1
        return estimate(extra)

    assert_covers(*extra_cost(5, 1), gm1.value(4, 2, gaps, cost) - cost(4) + cost(0))
    for found in (0, 3):
        expected = gm1.admission_cost(found, 2, gaps, cost, added=2)
        assert_covers(*extra_cost(found + 2, found), expected - cost(found) - cost(found + 1))


def test_the_value_ahead_of_an_arrival_satisfies_the_poisson_equation():
    # Without the term that the paper's (15) lacks, the two sides differ by the mean cost.
    n = np.arange(6)
    np.testing.assert_allclose(
        n / 2 + gm1.value(n + 1, 2, 0.7, ahead=0.7), gm1.value(n, 2, 0.7), atol=1e-12
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1, 1), "stability needs"),
        ((1.5, 1, 2), "whole numbers"),
        ((-1, 1, 2), "whole numbers"),
        ((1, 1, 2, "wait"), "did you mean 'waiting'"),
        ((1, 1, 2, lambda n: 1.0), "for each queue length"),
        ((1, 1, 2, "waiting", -1), "deadline must be zero or more"),
        ((1, 1, 1 + 1e-9), "levels"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gm1.value(*arguments)
