"""The benchmark's statistics, against SciPy and closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from qgym.api.benchmark import statistics

RNG = np.random.default_rng(0)
GAPS, OTHERS = RNG.lognormal(-3, 1, (12, 5)), RNG.lognormal(-2.5, 1, (12, 3))


@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (2, 2), (7, 3), (12, 5)])
def test_the_interquartile_mean_is_scipys_trimmed_mean(shape):
    gaps = GAPS[: shape[0], : shape[1]]
    assert statistics.interquartile_mean(gaps) == pytest.approx(stats.trim_mean(gaps, 0.25, None))


def test_the_worst_runs_push_the_mean_up_and_beyond_a_quarter_make_it_infinite():
    gaps = np.arange(8.0).reshape(2, 4)
    gaps[0, :2] = math.inf
    assert statistics.interquartile_mean(gaps) == np.mean([4, 5, 6, 7])
    low, high = statistics.iqm_interval(gaps)
    assert math.isfinite(low) and high == math.inf
    gaps[0, 2] = math.inf
    assert statistics.interquartile_mean(gaps) == math.inf


def test_the_interval_is_scipys_bootstrap_with_a_sample_for_each_task():
    def trimmed(*tasks, axis):
        return stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis)

    found = stats.bootstrap(GAPS, trimmed, n_resamples=40_000, method="percentile", random_state=1)
    # A 2.5% point of n draws has a standard error of 2.7 / sqrt(n) deviations: 0.03 for both.
    slack = 4 * 0.03 * found.standard_error
    assert statistics.iqm_interval(GAPS) == pytest.approx(found.confidence_interval, abs=slack)


def test_the_bootstrap_never_mixes_tasks():
    gaps = np.repeat(GAPS[:, :1], 5, axis=1)
    assert statistics.iqm_interval(gaps) == (statistics.interquartile_mean(gaps),) * 2


def test_one_seed_has_no_interval():
    one = GAPS[:, :1]
    assert statistics.iqm_interval(one) is statistics.profile_band(one, np.ones(1)) is None
    assert statistics.beating_interval(GAPS, one) is None


def test_the_profile_is_the_empirical_distribution_and_its_band_is_binomial():
    gaps, at = np.append(np.arange(19.0), math.inf)[None], np.array([-1, 9, 1e300, math.inf])
    assert statistics.profile(gaps, at).tolist() == [0, 0.5, 0.95, 0.95]
    band = statistics.profile_band(gaps, at[1:2])[:, 0]
    assert band == pytest.approx(stats.binom.ppf([0.025, 0.975], 20, 0.5) / 20)


def test_the_probability_of_beating_is_mann_and_whitneys():
    gaps, others = GAPS.round(2), OTHERS.round(2)
    gaps[0, :2] = others[0, 0] = others[1] = math.inf
    pairs = zip(others, gaps, strict=True)
    wanted = np.mean([stats.mannwhitneyu(*pair).statistic for pair in pairs]) / 15
    assert statistics.probability_of_beating(gaps, others) == pytest.approx(wanted)
    assert statistics.probability_of_beating(others, gaps) == pytest.approx(1 - wanted)
    assert statistics.probability_of_beating(gaps, gaps + 1e-6) == 0.5


def test_its_interval_is_that_of_all_resamples():
    own, other = np.array([1.0, 2, 4, 6]), np.array([3.0, 5, 7])
    chances = [
        np.mean(np.less.outer(x, y))
        for x in itertools.product(own, repeat=4)
        for y in itertools.product(other, repeat=3)
    ]
    # The share of 10,000 draws below a 2.5% point has a standard error of 0.0016.
    least, most = np.quantile(chances, [[0.019, 0.969], [0.031, 0.981]], method="inverted_cdf")
    found = statistics.beating_interval(own[None], other[None])
    assert (least - 1e-9 <= found).all() and (found <= most + 1e-9).all()
