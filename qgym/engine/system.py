"""The interface that every system offers to environments, simulators, solvers and agents.

A system's state is one flat array, and the observation is its first entries. One compiled `step`
applies an action and advances to the next decision, adding what happened to an array of totals.
Layouts (`layout.py`) name the entries of both. What only some systems offer is in the protocols
of `states.py`, `solvers/protocols.py` and `agents/protocols.py`.
"""

import hashlib
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.base.settings import Settings
from qgym.engine.layout import Layout
from qgym.engine.statistics import Estimate
from qgym.engine.time_scales import TimeScales


class Totals(Layout):
    """The totals that every system keeps. The objective is `cost / span`.

    The span counts time or jobs, as the system chooses. A subclass adds the system's own totals.
    """

    span: float
    time: float
    cost: float


SPAN, TIME, COST = map(Totals.offset, ("span", "time", "cost"))
# The action that only advances: it starts a run, and resumes one that is WAITING.
NO_ACTION = -1
# What `step` returns.
DECIDE = 0  # a decision is due
WAITING = 1  # many events have passed without one
CROWDED = 2  # a decision is due, and the state must be enlarged first
ENDED = 3  # the trace or the episode is over, and all its jobs are counted
BROKEN = 4  # the system broke a rule of its declaration, or nothing can happen any more
REFUSED = 5  # the engine's own: the policy chose an action that is not allowed
FULL = 6  # no decision is due, and the state must be enlarged before the step can go on
# Gymnasium wants finite bounds, so this one stands for "none".
UNBOUNDED = 1e18
# From this many servers, long runs start with the mean number of them busy.
LARGE_POOL = 100


class _Variable(NamedTuple):
    name: str
    high: float
    low: float
    start: float
    hidden: bool
    cut: int


class Variable(_Variable):
    """One entry of a system's state. In a `MarkovSystem` it is a whole number.

    Args:
        name: Its name in observations, tables and messages.
        high: Its highest value. Without one, or with None, it is a queue that can run away.
        low: Its lowest value. None allows any negative value, as for stock with back orders.
        start: Its value at the start.
        hidden: Whether it is kept from the controller. Hidden variables are listed last.
        cut: Where the solver first cuts it off, if it has no bound.

    Example:
        >>> import qgym
        >>> qgym.Variable("awake", high=1).high
        1
    """

    __slots__ = ()

    def __new__(
        cls,
        name: str,
        high: float | None = UNBOUNDED,
        low: float | None = 0,
        start: float = 0,
        hidden: bool = False,
        cut: int = 12,
    ) -> Self:
        high = UNBOUNDED if high is None else min(high, UNBOUNDED)
        low = -UNBOUNDED if low is None else max(low, -UNBOUNDED)
        return super().__new__(cls, name, high, low, start, hidden, cut)


def is_unbounded(variable: Variable) -> bool:
    return variable.high >= UNBOUNDED or variable.low <= -UNBOUNDED


@compiled
def always_allowed(obs: np.ndarray, action: int, p: Constants) -> bool:
    return True


@compiled
def _unchanged(p: Constants) -> Constants:
    return p


class Dynamics(NamedTuple):
    """A system's compiled functions; `p` is its `constants`.

    step(state, action, p, rng, totals) returns one of the codes above. It is handed only allowed
    actions and NO_ACTION, which does nothing if a decision is already due. In place of `p` it gets
    the system's `step_constants`, from which `constants_of` gives `p`.

    allowed(obs, action, p) may read the observation alone.

    after(obs, action, p, out) writes the post-decision state to `out`, and returns the part of
    the step's cost that this state does not determine. It is optional.
    """

    step: Kernel
    allowed: Kernel = always_allowed
    after: Kernel | None = None
    constants_of: Kernel = _unchanged


@dataclass(frozen=True)
class Prediction:
    """What theory says of `metric` ("cost", or one of `metrics`) under a baseline.

    An `approximate` one, such as a limit, never stands in for a simulation.
    """

    metric: str
    value: float
    source: str
    policy: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    approximate: bool = False


class Model(Settings):
    """A queueing model with checked parameters. One that holds a decision is a `System`."""

    def theory(self) -> list[Prediction]:
        """The closed forms that hold for these parameters."""
        return []

    def simulate(self, jobs: int, seed: int) -> dict[str, Estimate]:
        """The metrics of a model that holds no decision."""
        raise NotImplementedError

    @property
    def min_jobs(self) -> float:
        """The fewest `jobs` that `simulate` needs to warm up."""
        return 0.0

    @cached_property
    def constants(self) -> Constants:
        """What compiled code reads as `p`: by default, the numeric parameters."""
        values = self.values().items()
        return pack(
            **{name: value for name, value in values if np.array(value).dtype.kind in "bif"}
        )


class System(Model):
    """A controlled queue. Subclass this for a job-level system, or `MarkovSystem`."""

    cost_name: ClassVar[str] = "cost rate"
    # The baseline that stands in wherever a table has no entry. It should be stable.
    fallback: ClassVar[str | None] = None
    state_type: ClassVar[type] = np.float64
    totals_layout: ClassVar[type[Layout]] = Totals

    @property
    def observed(self) -> Sequence[Variable]:
        """The entries of the observation."""
        raise NotImplementedError

    @property
    def actions(self) -> Sequence[str]:
        """The names of the actions."""
        raise NotImplementedError

    @property
    def dynamics(self) -> Dynamics:
        raise NotImplementedError

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        """A new state: empty, or showing the checked `values`.

        `smooth` asks for conditional means in place of samples wherever that keeps the long-run
        totals right, since they have less variance.
        """
        raise NotImplementedError

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        """Long-run measures from summed totals. Scaling the totals must not change them."""
        return {}

    @property
    def step_constants(self) -> Constants:
        return self.constants

    @property
    def totals_size(self) -> int:
        return self.totals_layout.length(self.step_constants)

    @property
    def job_rate(self) -> float:
        """Jobs per unit of span, which turns a run length in jobs into a span."""
        return 1.0

    @property
    def operating_point(self) -> np.ndarray | None:
        """The values from which long runs start, if an empty system would take long to fill."""
        return None

    @property
    def congested_state(self) -> np.ndarray | None:
        """A state that a rare excursion can reach, if the system may fail to recover from it."""
        return None

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        """The time scales under a policy with these options, which set a run's minimum length."""
        return TimeScales()

    @property
    def fixed_decision_rate(self) -> bool:
        """Whether decisions per unit of span are the same under every policy."""
        return False

    @property
    def finite(self) -> bool:
        """Whether a run goes from empty until `step` returns ENDED, without warm-up."""
        return False

    def congestion(self, obs: np.ndarray) -> np.ndarray:
        """For rows of observations, a quantity that grows without bound under instability."""
        return np.abs(obs[:, self.queue_indices]).sum(axis=1)

    @cached_property
    def queue_indices(self) -> list[int]:
        """The entries of the observation that can grow without bound."""
        return [index for index, variable in enumerate(self.observed) if is_unbounded(variable)]

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest observation."""
        low, high = np.array([(v.low, v.high) for v in self.observed], float).T
        return low.copy(), high.copy()

    @cached_property
    def key(self) -> str:
        """Equal for systems that behave alike, however their parameters were spelt."""
        digest = hashlib.sha256(type(self).__qualname__.encode())
        words = [value for value in self.values().values() if isinstance(value, str)]
        digest.update(pickle.dumps((words, [tuple(v[:3]) for v in self.observed]), 4))
        pending = list(self.constants)
        while pending:
            value = pending.pop()
            if isinstance(value, tuple):
                pending += value
            else:
                # Single precision forgives the rounding between a load and its arrival rate.
                with np.errstate(over="ignore"):
                    digest.update(np.asarray(value, np.float32).tobytes())
        return digest.hexdigest()
