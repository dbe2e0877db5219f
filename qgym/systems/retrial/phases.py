"""Service and retrial times as exponential phases in series, for Markov declarations."""

from typing import Annotated, NamedTuple

import numpy as np

from qgym.base.settings import Need
from qgym.workload import Coxian, Distribution, Erlang, Exponential, Hyperexponential

Scv = Annotated[float, Need("between 0.02 and 1e6", lambda x: 0.02 <= x <= 1e6)]
# The kinds that `in_series` takes.
PHASED = (Exponential, Erlang, Coxian, Hyperexponential)


class Series(NamedTuple):
    """Each phase's rate of ending the time, and of leading on to the next phase."""

    finish: np.ndarray
    advance: np.ndarray


def fitted(mean: float, scv: float) -> Distribution:
    """The Coxian fit. At an SCV of 1 it is exponential, so one phase does and none is hidden."""
    return Exponential(mean=mean) if scv == 1 else Coxian.create(mean=mean, scv=scv)


def in_series(time: Distribution) -> Series:
    """The same distribution as phases that always begin with the first."""
    assert isinstance(time, PHASED)
    start, generator = time.representation()
    if not isinstance(time, Hyperexponential):
        return Series(-generator.sum(axis=1).clip(max=0.0), np.append(np.diag(generator, 1), 0.0))
    # A slow exponential time is a faster one, followed by chance by the slow one again.
    rates, finish = -np.diag(generator), []
    levels = np.unique(rates[start > 0])[::-1]
    for level in levels:
        finish.append(min(start @ rates / start.sum(), level))
        start = start * (1 - rates / level).clip(0)
    finish[-1] = levels[-1]
    return Series(np.array(finish), levels - finish)
