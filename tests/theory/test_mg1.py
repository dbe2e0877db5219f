import math

import numba
import numpy as np
import pytest
from scipy.integrate import quad
from support import assert_covers

from qgym.theory import mg1
from qgym.workload import Deterministic, Empirical, Exponential, Pareto, Uniform

# The value and the admission cost of a job of 1.5, at rate 0.6 with Exp(1) sizes.
KNOWN = {
    "fifo": (38, 22.6875),
    "lifo_preemptive": (27.5, 15),
    "lifo": (29, 15.6875),
    "spt_preemptive": (22.8657, 12.1340),
    "spt": (23.2204, 11.9837),
    "srpt": (19.5127, 11.0020),
}
REMAINING, INITIAL = [3.0, 1.0, 2.0], [3.0, 2.5, 2.0]
# Two of these sizes tie with jobs in the state above.
ATOMS = Empirical(samples=[0.25, 0.25, 0.5, 1.0, 1.0, 3.0])
ARRIVAL, LATEST, SIZE, WORK, CLASS = range(5)
ORDERS = {"fifo": ARRIVAL, "lifo": LATEST, "spt": SIZE, "srpt": WORK}


@numba.njit
def total_sojourn(jobs, order, preemptive):
    """One server, by brute force. A row is a job's arrival, remaining work, size and class."""
    left, now, total, serving, arrived = jobs[:, 1].copy(), 0.0, 0.0, -1, 0
    present = [0 for _ in range(0)]
    while arrived < len(jobs) or present:
        while arrived < len(jobs) and jobs[arrived, 0] <= now:
            present.append(arrived)
            arrived += 1
        coming = jobs[arrived, 0] if arrived < len(jobs) else np.inf
        if not present:
            now = coming
            continue
        if now == 0.0 and not preemptive:
            serving = 0
        elif preemptive or serving < 0:
            least = np.inf
            for j in present:
                key = (float(j), -float(j), jobs[j, 2], left[j], jobs[j, 3])[order]
                if key < least:
                    least, serving = key, j
        if now + left[serving] <= coming:
            now += left[serving]
            total += now - jobs[serving, 0]
            present.remove(serving)
            serving = -1
        else:
            left[serving] -= coming - now
            now = coming
    return total


@numba.njit
def coupled_differences(state, stream, order, preemptive):
    """What the state adds to the total sojourn, in one busy period after another."""
    differences, start = [0.0 for _ in range(0)], 0
    while start < len(stream) - 5000:
        end, now, work = start, stream[start, 0], state[:, 1].sum()
        while now < work:
            work += stream[end, 1]
            end += 1
            now += stream[end, 0]
        later = stream[start:end].copy()
        later[:, 0] = np.cumsum(later[:, 0])
        both = total_sojourn(np.vstack((state, later)), order, preemptive)
        differences.append(both - total_sojourn(later, order, preemptive))
        start = end + 1
    return np.array(differences)


def assert_simulation_gives(expected, state, rate, sizes, classes, order, preemptive):
    gaps = np.random.default_rng(0).exponential(1 / rate, len(sizes))
    stream = np.column_stack([gaps, sizes, sizes, classes])
    found = coupled_differences(np.array(state, float), stream, order, preemptive)
    half_width = 2.13 * found.std() / math.sqrt(len(found))
    assert half_width < 0.01 * expected
    assert_covers(found.mean(), half_width, expected)


@pytest.mark.parametrize("discipline", KNOWN)
def test_known_values_and_admission_costs(discipline):
    queue = 0.6, Exponential(), discipline
    value = mg1.value(REMAINING, *queue, initial=INITIAL)
    cost = mg1.admission_cost(1.5, REMAINING, *queue, initial=INITIAL)
    assert (value, cost) == pytest.approx(KNOWN[discipline], abs=5e-5)


@pytest.mark.parametrize("sizes", [Exponential(), ATOMS], ids=["exponential", "atoms"])
@pytest.mark.parametrize("discipline", KNOWN)
def test_values_agree_with_coupled_simulation(discipline, sizes):
    initial = INITIAL if discipline == "spt_preemptive" else REMAINING
    state = [(0, left, size, 0) for left, size in zip(REMAINING, initial, strict=True)]
    # The simulation takes jobs in order of arrival, and without preemption starts on the first.
    state = {"lifo_preemptive": state, "lifo": state[-1:] + state[:-1]}.get(discipline, state[::-1])
    expected = mg1.value(REMAINING, 0.6, sizes, discipline, initial=initial)
    samples = sizes.sample(1_000_000, seed=1)
    order, preemptive = ORDERS[discipline.split("_")[0]], discipline not in ("fifo", "lifo", "spt")
    assert_simulation_gives(expected, state, 0.6, samples, 0 * samples, order, preemptive)


def test_fixed_priorities_agree_with_coupled_simulation():
    rates, means, ranks = np.array([0.1, 0.3, 0.2]), np.array([2.0, 0.5, 1.25]), [1, 2, 1]
    rng = np.random.default_rng(2)
    classes = rng.choice(3, 1_000_000, p=rates / rates.sum())
    state = [(0, left, left, rank) for left, rank in zip(REMAINING, ranks, strict=True)][::-1]
    expected = mg1.priority_value(REMAINING, ranks, rates, means)
    sizes = rng.exponential(means[classes])
    assert_simulation_gives(expected, state, rates.sum(), sizes, classes, CLASS, True)


def test_one_priority_class_is_fifo():
    assert mg1.priority_value(REMAINING, [0, 0, 0], [0.6], [1.0]) == pytest.approx(38)


@pytest.mark.parametrize("discipline", KNOWN)
@pytest.mark.parametrize("size", [0.0, 0.3, 1.0, 3.0, 7.0])
def test_an_admission_cost_is_a_difference_of_values(discipline, size):
    queue = 0.9, ATOMS, discipline
    for jobs in ([], [0.7], [3.0, 1.0, 0.25, 1.0, 2.0]):
        place = {"lifo_preemptive": len(jobs), "lifo": max(len(jobs) - 1, 0)}.get(discipline, 0)
        more = mg1.value([*jobs[:place], size, *jobs[place:]], *queue)
        expected = more - mg1.value(jobs, *queue)
        assert mg1.admission_cost(size, jobs, *queue) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("discipline", ["spt", "spt_preemptive", "srpt"])
def test_a_thousand_jobs_at_load_099_match_the_papers_integrals(discipline):
    rate = 0.99

    def load(x):
        return rate * (1 - math.exp(-x) * (1 + x))

    def delayed(low, high, power=0):
        return quad(lambda x: rate * math.exp(-x) * x**power / (1 - load(x)) ** 2 / 2, low, high)[0]

    jobs = np.sort(np.random.default_rng(3).exponential(3.0, 1000))
    through, ends = np.cumsum(jobs), [*jobs[1:], math.inf]
    expected = 0.0
    for i, (x, work, end) in enumerate(zip(jobs, through, ends, strict=True)):
        if discipline == "spt_preemptive":
            expected += work / (1 - load(x)) + work**2 * delayed(x, end)
        elif discipline == "spt":
            spread = work**2 + (jobs[i + 1 :] ** 2).sum()
            expected += x + (work - x) / (1 - load(x)) + spread * delayed(x if i else 0.0, end)
        else:
            expected += (work - x) / (1 - load(x)) + quad(lambda t: 1 / (1 - load(t)), 0, x)[0]
            expected += work**2 * delayed(x, end) + delayed(0, x, 2)
    found = mg1.value(jobs[::-1], rate, Exponential(), discipline)
    assert found == pytest.approx(expected, rel=1e-7)


def test_a_thousand_equal_jobs_at_load_099_have_closed_forms():
    n, queue = 1000, (0.99, Exponential())
    pairs = n * (n + 1) / 2
    assert mg1.value([1] * n, *queue) == pytest.approx(49.5 * n**2 + pairs, rel=1e-12)
    assert mg1.value([1] * n, *queue, "lifo_preemptive") == pytest.approx(100 * pairs, rel=1e-12)
    assert mg1.value([1] * n, *queue, "lifo") == pytest.approx(100 * pairs - 49.5 * n, rel=1e-12)


@pytest.mark.parametrize("rate", [0.5, 0.99])
def test_mean_sojourns_match_the_classical_integrals(rate):
    def free(x):
        return 1 - rate * x**2 / 4

    def srpt(x):
        waiting = rate * (x**3 / 6 + x**2 * (1 - x / 2)) / (2 * free(x) ** 2)
        return waiting + quad(lambda t: 1 / free(t), 0, x)[0]

    by_size = {
        "fifo": lambda x: x + rate * 2 / 3 / (1 - rate),
        "lifo": lambda x: x + rate * 2 / 3 / (1 - rate),
        "lifo_preemptive": lambda x: x / (1 - rate),
        "ps": lambda x: x / (1 - rate),
        "spt": lambda x: x + rate * 2 / 3 / free(x) ** 2,
        "spt_preemptive": lambda x: x / free(x) + rate * x**3 / 12 / free(x) ** 2,
        "srpt": srpt,
    }
    for discipline, sojourn in by_size.items():
        found = mg1.mean_sojourn(rate, Uniform(), discipline)
        assert found == pytest.approx(quad(sojourn, 0, 2)[0] / 2, rel=1e-6)


@pytest.mark.parametrize("discipline", ["spt", "spt_preemptive", "srpt"])
def test_equal_sizes_make_every_size_based_discipline_fifo(discipline):
    queue = 0.3, Deterministic(mean=3.0)
    assert mg1.mean_sojourn(*queue, discipline) == pytest.approx(3 + 3 * 0.9 / 0.2)


def test_infinite_variance_makes_the_mean_infinite_without_preemption():
    sizes = Pareto(shape=2.0, from_zero=True)
    assert {mg1.mean_sojourn(0.5, sizes, d) for d in ("fifo", "lifo", "spt")} == {math.inf}
    srpt, spt, ps = (mg1.mean_sojourn(0.5, sizes, d) for d in ("srpt", "spt_preemptive", "ps"))
    assert 1 < srpt < spt < ps == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mg1.value([1], 1.0, "exponential"), "unstable"),
        (lambda: mg1.value([-1], 0.5, "exponential"), "remaining"),
        (lambda: mg1.value([1], 0.5, "exponential", "srtp"), "did you mean 'srpt'"),
        (lambda: mg1.value([1], 0.5, "exponential", "ps"), "processor sharing"),
        (lambda: mg1.value([2], 0.5, "exponential", initial=[1]), "initial size"),
        (lambda: mg1.value([2], 0.5, "exponential", initial=[2, 2]), "initial needs 1"),
        (lambda: mg1.admission_cost(math.nan, [], 0.5, "exponential"), "size"),
        (lambda: mg1.priority_value([1], [2], [0.1, 0.1], [1, 1]), "classes"),
        (lambda: mg1.priority_value([1], [0], [0.5, 0.5], [1, 1]), "unstable"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
