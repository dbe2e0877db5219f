"""Phase-type distributions."""

import math
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qgym.base.settings import Need, Positive, Probability, checked
from qgym.workload import sampling
from qgym.workload.distributions import MAX_FITTED_PHASES, Distribution, gamma_partial_moment

_MAX_PHASES = 1000
Rates = Annotated[
    tuple[Positive, ...], Need(f"{_MAX_PHASES} or fewer", lambda r: len(r) <= _MAX_PHASES)
]


class PhaseType(Distribution):
    """The time until a Markov chain is absorbed: the base of those made of exponential phases.

    Examples:
        >>> from qgym.workload import Erlang, PhaseType
        >>> isinstance(Erlang(), PhaseType)
        True
        >>> start, generator = Erlang(mean=1, phases=2).representation()
        >>> generator.tolist()
        [[-2.0, 2.0], [0.0, -2.0]]
    """

    def representation(self) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of the first phase, and the generator among the phases."""
        raise NotImplementedError

    def transform(self, s: float) -> float:
        start, generator = self.representation()
        exits = -generator.sum(axis=1)
        return float(start @ np.linalg.solve(s * np.eye(len(start)) - generator, exits))


class Exponential(PhaseType):
    """The distribution without memory.

    Args:
        mean: The mean, which is one over the rate.

    Examples:
        >>> from qgym.workload import Exponential
        >>> Exponential(mean=2).moment(2)
        8.0
    """

    name: ClassVar[str] = "exponential"
    mean: Positive = 1.0

    def representation(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(1), np.array([[-1 / self.mean]])

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        return gamma_partial_moment(1, self.mean, order, x)

    def moment(self, order: int) -> float:
        return math.factorial(order) * self.mean**order

    @property
    def code(self) -> np.ndarray:
        return np.array([sampling.EXPONENTIAL, self.mean])

    def scaled(self, factor: float) -> Distribution:
        return Exponential(mean=self.mean * factor)


class Erlang(PhaseType):
    """A sum of exponential phases with equal means.

    Args:
        mean: The mean of the whole sum.
        phases: The number of phases. The SCV is one over it.

    Examples:
        >>> from qgym.workload import Erlang
        >>> round(Erlang(phases=4).variability(), 6)
        0.25
    """

    name: ClassVar[str] = "erlang"
    mean: Positive = 1.0
    phases: Annotated[int, Need(f"between 1 and {_MAX_PHASES}", lambda n: 0 < n <= _MAX_PHASES)] = 2

    def representation(self) -> tuple[np.ndarray, np.ndarray]:
        same = np.eye(self.phases)
        return same[0], (np.eye(self.phases, k=1) - same) * self.phases / self.mean

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        return gamma_partial_moment(self.phases, self.mean / self.phases, order, x)

    @property
    def code(self) -> np.ndarray:
        return np.array([sampling.GAMMA, self.phases, self.mean / self.phases])

    def scaled(self, factor: float) -> Distribution:
        return self.replace(mean=self.mean * factor)


def _phase_code(kind: int, rates: tuple[float, ...], chances: tuple[float, ...]) -> np.ndarray:
    pairs = np.column_stack([1 / np.array(rates), chances])
    return np.concatenate([[kind, len(rates)], pairs.ravel()])


class Hyperexponential(PhaseType):
    """Exponential with `rates[i]`, with probability `probabilities[i]`.

    `create`, and so a config, also takes `mean` and `scv`, and gives two phases of equal load.

    Args:
        rates: The rate of each phase.
        probabilities: The chance of each phase. They sum to 1.

    Examples:
        >>> from qgym.workload import Hyperexponential
        >>> round(Hyperexponential(rates=(1, 0.25), probabilities=(0.5, 0.5)).moment(1), 6)
        2.5
    """

    name: ClassVar[str] = "hyperexponential"
    rates: Rates
    probabilities: tuple[Probability, ...]

    def check(self) -> None:
        if len(self.rates) != len(self.probabilities):
            raise ValueError("rates and probabilities must be equally long")
        if not math.isclose(sum(self.probabilities), 1, abs_tol=1e-9):
            raise ValueError(f"probabilities must sum to 1, not {sum(self.probabilities):g}")

    @classmethod
    def create(cls, /, **values: Any) -> Any:
        if not values.keys() <= {"mean", "scv"}:
            return super().create(**values)
        mean = checked(values.get("mean", 1.0), Positive, "mean")
        at_least_one = Annotated[float, Need("1 or more", lambda x: x >= 1)]
        scv = checked(values.get("scv", 4.0), at_least_one, "scv")
        p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
        return cls(rates=(2 * p / mean, 2 * (1 - p) / mean), probabilities=(p, 1 - p))

    def representation(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.probabilities), -np.diag(self.rates)

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        phases = zip(self.probabilities, self.rates, strict=True)
        return sum(p * gamma_partial_moment(1, 1 / rate, order, x) for p, rate in phases)

    @property
    def code(self) -> np.ndarray:
        return _phase_code(sampling.MIXTURE, self.rates, self.probabilities)

    def scaled(self, factor: float) -> Distribution:
        return self.replace(rates=np.array(self.rates) / factor)


class Coxian(PhaseType):
    """Phases in series; phase i leads on to the next with probability `proceed[i]`.

    `create`, and so a config, also takes `mean` and `scv`. From an SCV of 1/2 up it gives two
    phases with the third moment of a gamma distribution, the faster phase first. Below that it
    gives a mixture of two Erlang distributions (Tijms, "A First Course in Stochastic Models").

    Args:
        rates: The rate of each phase.
        proceed: The chance of going on after each phase but the last.

    Examples:
        >>> from qgym.workload import Coxian
        >>> round(Coxian(rates=(1, 0.5), proceed=(0.25,)).moment(1), 6)
        1.5
    """

    name: ClassVar[str] = "coxian"
    rates: Rates
    proceed: tuple[Probability, ...]

    def check(self) -> None:
        if len(self.proceed) != len(self.rates) - 1:
            raise ValueError("proceed needs one value for each phase but the last")

    @classmethod
    def create(cls, /, **values: Any) -> Any:
        if not values.keys() <= {"mean", "scv"}:
            return super().create(**values)
        mean = checked(values.get("mean", 1.0), Positive, "mean")
        least = 1 / MAX_FITTED_PHASES
        fittable = Annotated[float, Need(f"{least} or more", lambda x: x >= least)]
        scv = checked(values.get("scv", 1.0), fittable, "scv")
        if scv >= 0.5:
            fast = 2 / mean * (1 + math.sqrt((scv - 0.5) / (scv + 1)))
            slow = 4 / mean - fast
            return cls(rates=(fast, slow), proceed=(min(slow / fast * (fast * mean - 1), 1.0),))
        k = math.ceil(1 / scv - 1e-9)
        skip = max((k * scv - math.sqrt(max(k * (1 + scv) - k * k * scv, 0))) / (1 + scv), 0.0)
        return cls(rates=((k - skip) / mean,) * k, proceed=(1.0,) * (k - 2) + (1 - skip,))

    def representation(self) -> tuple[np.ndarray, np.ndarray]:
        rates = np.array(self.rates)
        return np.eye(len(rates))[0], np.diag(rates[:-1] * self.proceed, 1) - np.diag(rates)

    def partial_moment(self, order: int, x: ArrayLike) -> Any:
        first, last = self.rates[0], self.rates[-1]
        # The fitted forms are sums of gamma terms, which spares a matrix exponential for each x.
        if len(set(self.rates)) == 1:
            stops = -np.diff(np.cumprod([1.0, *self.proceed, 0.0]))
            terms = [(p, k, first) for k, p in enumerate(stops, 1) if p]
        elif len(self.rates) == 2 and abs(first - last) > 1e-3 * first:
            second = self.proceed[0] * first / (first - last)
            terms = [(1 - second, 1, first), (second, 1, last)]
        else:
            return self._general_partial_moment(order, x)
        total = sum(p * gamma_partial_moment(k, 1 / rate, order, x) for p, k, rate in terms)
        return np.maximum(total, 0.0)

    def _general_partial_moment(self, order: int, x: ArrayLike) -> Any:
        from scipy.linalg import expm

        start, generator = self.representation()
        # Past this point the tail is below rounding error.
        far = (800 + 10 * len(start)) / min(self.rates)
        top = np.clip(np.asarray(x, float), 0.0, far)
        survival = start @ expm(top[..., None, None] * generator)
        residual, tail = np.ones(len(start)), 0.0
        for k in range(order + 1):
            tail = tail + math.comb(order, k) * top ** (order - k) * (survival @ residual)
            whole = start @ residual
            residual = (k + 1) * np.linalg.solve(-generator, residual)
        return np.maximum(whole - tail, 0.0)

    @property
    def code(self) -> np.ndarray:
        return _phase_code(sampling.COXIAN, self.rates, (*self.proceed, 0.0))

    def scaled(self, factor: float) -> Distribution:
        return self.replace(rates=np.array(self.rates) / factor)
