"""Runs from empty that stop at a horizon, in place of long runs.

The simulator already plays finite systems, whose step returns ENDED. So a horizon makes a finite
variant of the system, with one more total for the time that the run has lasted.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol, runtime_checkable

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.engine.markov import MarkovSystem, dynamics_of
from qgym.engine.policy import Policy, Rule
from qgym.engine.system import CROWDED, ENDED, TIME, Dynamics, System


@runtime_checkable
class StartsRuns(Protocol):
    def start_of_run(
        self, time: float | None, events: int | None, remembers: bool, values: np.ndarray | None
    ) -> np.ndarray:
        """A state, empty or showing `values`, whose step returns ENDED at `time` or `events`.

        With neither it starts a long run. `remembers` says that the policy may have a memory.
        """


def check_horizon(system: Any, time: float | None, events: int | None) -> None:
    """Refuse a horizon that this system cannot stop at."""
    name = type(system).__name__
    if events is not None and not isinstance(system, StartsRuns):
        raise ValueError(f"horizon_events is for env=network; give {name} a horizon in time")
    if time is not None and system.finite:
        raise ValueError(f"this {name} ends by itself, as a trace does, so it takes no horizon")


@contextmanager
def for_run(
    policy: Policy, time: float | None, events: int | None, start: np.ndarray | None = None
) -> Iterator[None]:
    """Meanwhile the policy's system is the variant that this run needs.

    A long run begins in the state `start`, or else at the system's operating point if it has one.
    """
    system, finite = policy.system, not (time is None and events is None)
    remembers = not isinstance(policy, Rule) or policy.memory > 0
    values = None if finite or system.finite else system.operating_point
    if start is None and isinstance(system, StartsRuns):
        start = system.start_of_run(time, events, remembers, values)
    elif start is None and values is not None:
        start = system.initial_state(values, smooth=True)
    if start is not None:
        policy.system = make_variant(system, start, finite=finite)
    elif time is not None:
        policy.system = _stopping_at(system, time)
    try:
        yield
    finally:
        policy.system = system


def make_variant(system: System, start: np.ndarray, **members: Any) -> System:
    members["initial_state"] = lambda *_, **__: start.copy()
    variant: Any = object.__new__(type(type(system).__name__, (type(system),), members))
    vars(variant).update({k: v for k, v in vars(system).items() if k not in members})
    return variant


def _stopping_at(system: System, time: float) -> System:
    constants, dynamics = system.step_constants._asdict(), _ending(system.dynamics)
    if isinstance(system, MarkovSystem) and system.dynamics == dynamics_of(system.declaration):
        dynamics = dynamics_of(system.declaration, stops=True)
        constants["slotted"] = system.slotted
        # Uniformisation would split slots.
        constants["slots"] = constants["slots"] * (not system.slotted)
    return make_variant(
        system,
        system.initial_state(None, smooth=False),
        finite=True,
        dynamics=dynamics,
        step_constants=pack(**constants, run_horizon=float(time)),
        totals_size=system.totals_size + 1,
    )


@cache
def _ending(dynamics: Dynamics) -> Dynamics:
    """A step that cannot be cut short ends the run once it has passed the horizon."""
    inner = dynamics.step

    @compiled
    def step(
        state: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray
    ) -> int:
        before = sums[TIME]
        status = inner(state, action, p, rng, sums[:-1])
        # Environments count each step's time from zero, so the run's time is kept apart.
        sums[-1] += sums[TIME] - before
        over = sums[-1] >= p.run_horizon * (1 - 1e-12)
        return ENDED if over and status <= CROWDED else status

    return dynamics._replace(step=step)
