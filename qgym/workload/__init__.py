"""What arrives: size distributions, arrival processes and trace files."""

from qgym.workload.arrivals import (
    Arrivals,
    BatchArrivals,
    MarkovModulated,
    Periodic,
    Poisson,
    Renewal,
)
from qgym.workload.distributions import (
    BoundedPareto,
    Deterministic,
    Distribution,
    Empirical,
    Gamma,
    Lognormal,
    Pareto,
    Uniform,
    fit_two_moments,
)
from qgym.workload.phase_type import (
    Coxian,
    Erlang,
    Exponential,
    Hyperexponential,
    PhaseType,
)
from qgym.workload.summaries import Histogram, Quantiles

__all__ = [
    "Arrivals",
    "BatchArrivals",
    "BoundedPareto",
    "Coxian",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Histogram",
    "Hyperexponential",
    "Lognormal",
    "MarkovModulated",
    "Pareto",
    "Periodic",
    "PhaseType",
    "Poisson",
    "Quantiles",
    "Renewal",
    "Uniform",
    "fit_two_moments",
]
