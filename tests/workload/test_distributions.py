import math

import numpy as np
import pytest
from scipy import integrate, stats

from qgym import workload as w
from qgym.base.streams import seed_streams
from qgym.workload.arrivals import next_gap

DRAWS = 200_000
PEERS = [
    (w.Exponential(mean=2), stats.expon(scale=2)),
    (w.Uniform(low=1, high=4), stats.uniform(1, 3)),
    (w.Erlang(mean=3, phases=4), stats.gamma(4, scale=0.75)),
    (w.Gamma(mean=1, scv=3), stats.gamma(1 / 3, scale=3)),
    (w.Lognormal(mean=math.exp(0.5), scv=math.e - 1), stats.lognorm(1)),
    (w.Pareto(shape=3.5, minimum=2), stats.pareto(3.5, scale=2)),
    (w.Pareto(shape=4, minimum=2, from_zero=True), stats.lomax(4, scale=2)),
    (w.BoundedPareto(shape=2, minimum=1, maximum=50), stats.truncpareto(2, 50)),
    (w.Coxian(rates=(2, 2, 2), proceed=(1, 1)), stats.gamma(3, scale=0.5)),
    (w.Hyperexponential(rates=(0.5, 0.5), probabilities=(0.3, 0.7)), stats.expon(scale=2)),
]


@pytest.mark.parametrize(("ours", "peer"), PEERS, ids=lambda d: getattr(d, "name", ""))
def test_formulas_and_samples_match_scipy(ours, peer):
    points = peer.ppf([0.1, 0.5, 0.99])
    np.testing.assert_allclose(ours.cdf(points), [0.1, 0.5, 0.99], rtol=1e-9)
    np.testing.assert_allclose(ours.quantile([0.1, 0.5, 0.99]), points, rtol=1e-8)
    assert ours.moment(2) == pytest.approx(peer.moment(2))
    assert ours.scaled(3).moment(2) == pytest.approx(9 * peer.moment(2))
    assert ours.partial_moment(1, points[1]) == pytest.approx(peer.expect(ub=points[1]), rel=1e-6)
    transform = integrate.quad(lambda u: math.exp(-0.7 * peer.ppf(u)), 0, 1)[0]
    assert ours.transform(0.7) == pytest.approx(transform, rel=1e-6)
    assert stats.kstest(ours.sample(DRAWS, seed=1), peer.cdf).pvalue > 1e-4
    assert w.Distribution.parse(ours.spec(), "sizes") == ours


def test_the_exponential_sampler_has_the_right_tail_and_body():
    samples = w.Exponential().sample(5_000_000, seed=0)
    edges = np.array([0, *np.arange(0.01, 0.2, 0.01), *np.arange(0.2, 12, 0.2), np.inf])
    expected = -np.diff(np.exp(-edges)) * len(samples)
    assert stats.chisquare(np.histogram(samples, edges)[0], expected).pvalue > 1e-4


@pytest.mark.parametrize("scv", [0, 0.01, 0.1, 0.25, 0.3, 0.5, 0.8, 1, 8])
def test_two_moment_fits_have_those_moments_and_sample_accordingly(scv):
    fitted = w.Distribution.parse({"mean": 2, "scv": scv}, "sizes")
    assert (fitted.moment(1), fitted.variability()) == pytest.approx((2, scv), abs=1e-9)
    samples = fitted.sample(DRAWS, seed=2)
    for order in (1, 2):
        error = 4 * (samples**order).std() / math.sqrt(DRAWS)
        assert (samples**order).mean() == pytest.approx(fitted.moment(order), abs=error + 1e-9)


@pytest.mark.parametrize("scv", [0.3, 0.7, 8])
def test_a_fitted_coxian_matches_its_matrix_exponential(scv):
    fitted, points = w.Coxian.create(scv=scv), [0.01, 1, 30, math.inf]
    for order in range(3):
        expected = fitted._general_partial_moment(order, points)
        np.testing.assert_allclose(fitted.partial_moment(order, points), expected, atol=1e-12)


def test_heavy_tails_have_infinite_moments():
    for from_zero in (False, True):
        pareto = w.Pareto(shape=2, from_zero=from_zero)
        assert (pareto.moment(2), pareto.moment(3)) == (math.inf, math.inf)


def test_an_empirical_distribution_gives_back_its_samples():
    empirical = w.Empirical(samples=[4, 1, 1, 2])
    assert empirical.partial_moment(1, [0.5, 1, 3, 9]).tolist() == [0, 0.5, 1, 2]
    assert (empirical.quantile(0.5), empirical.quantile(0.51, order=1)) == (1, 4)
    counts = np.unique(empirical.sample(DRAWS, seed=0), return_counts=True)[1]
    assert stats.chisquare(counts, np.array([0.5, 0.25, 0.25]) * DRAWS).pvalue > 1e-4


# The variance of a long count over its mean: the gaps' SCV, E[B^2] / E[B], and the MMPP formula.
@pytest.mark.parametrize(
    ("arrivals", "dispersion"),
    [
        ("poisson", 1),
        ({"name": "renewal", "gaps": {"name": "erlang", "mean": 7, "phases": 4}}, 0.25),
        ({"scv": 3}, 3),
        ({"name": "batch", "size": 3}, 3),
        ({"name": "batch", "size": 2.5, "geometric": True}, 4),
        ({"name": "markov_modulated", "rates": [1, 3], "switching": [[0, 0.1], [0.1, 0]]}, 3.5),
    ],
)
def test_arrivals_have_their_rate_and_burstiness(arrivals, dispersion):
    code, rng, phase = w.Arrivals.parse(arrivals, "arrivals").code(5.0), seed_streams(3), 0
    gaps = np.empty((600, 300))
    for i in range(gaps.size):
        gaps.flat[i], phase = next_gap(code, phase, rng)
    spans = 5 * gaps.sum(axis=1)
    assert spans.mean() == pytest.approx(300, abs=4 * math.sqrt(300 * dispersion / 600))
    assert spans.var() / 300 == pytest.approx(dispersion, rel=4 * math.sqrt(2 / 600))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("exponental", "did you mean 'exponential'"),
        ({"name": "gamma", "svc": 2}, "did you mean 'scv'"),
        ({"name": "pareto", "shape": 1}, "finite mean"),
        ({"name": "uniform", "low": 3}, "must be below high"),
        ({"name": "hyperexponential", "scv": 0.5}, "scv must be 1 or more"),
        ({"name": "empirical", "samples": [1, -2]}, "zero or more"),
        ({"name": "empirical"}, "'samples' is missing"),
        (3, "must be a name or a mapping"),
    ],
)
def test_bad_distributions_are_refused(spec, message):
    with pytest.raises(ValueError, match=message):
        w.Distribution.parse(spec, "sizes")
