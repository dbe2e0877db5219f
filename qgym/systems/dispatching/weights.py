"""Random weights on the costs of jobs."""

import numpy as np

from qgym.workload import Distribution


def band_means(weight: Distribution, bands: int) -> np.ndarray:
    """The mean of each of `bands` equally likely parts of a distribution."""
    shares = np.arange(1, bands) / bands
    edges = weight.quantile(shares)
    # An atom on an edge is shared between the two bands.
    below = weight.partial_moment(1, edges) - edges * (weight.cdf(edges) - shares)
    return bands * np.diff([0.0, *below, weight.moment(1)])
