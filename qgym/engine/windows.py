"""One run whose totals are kept apart for each window of time."""

from functools import cache
from typing import NamedTuple

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.streams import seed_streams
from qgym.engine.horizon import make_variant
from qgym.engine.job_log import with_logs
from qgym.engine.layout import array
from qgym.engine.policy import Policy
from qgym.engine.simulate import replay_once
from qgym.engine.system import COST, CROWDED, ENDED, SPAN, TIME, Dynamics, System, Totals
from qgym.workload.arrivals import Periodic, next_gap, time_in_cycle

# A clock that is summed from steps may fall this far short of an edge that it has reached.
_CLOCK_TOLERANCE = 1e-11


class Segments(NamedTuple):
    """Consecutive time spans from 0: the end of each, and the window that it is counted in.

    The run stops at the last end, if that is finite.
    """

    ends: np.ndarray
    window_indices: np.ndarray


class _WindowTotals(Totals):
    clock: float
    segment: int
    windows: np.ndarray = array("window_count", "totals_size")


def simulate_windows(
    policy: Policy, system: System, seed: int, segments: Segments, job_log: np.ndarray | None = None
) -> np.ndarray:
    """The totals of each window in one run of `policy` on `system`, which fills any `job_log`.

    A step counts in the window in which it begins. A system with `pool_times` ends a step at each
    edge, and so is cut exactly.
    """
    logs = {} if job_log is None else {"job_log": job_log}
    if hasattr(system.constants, "pool_times"):
        logs |= {"pool_times": segments.ends, "pool_log": np.zeros(len(segments.ends))}
    system = with_logs(system, **logs) if logs else system
    constants = pack(
        system=system.step_constants,
        **segments._asdict(),
        window_count=int(segments.window_indices.max()) + 1,
        totals_size=system.totals_size,
    )
    windowed = make_variant(
        system,
        system.initial_state(None, smooth=False),
        finite=True,
        dynamics=_wrap_dynamics(system.dynamics),
        step_constants=constants,
        totals_size=_WindowTotals.length(constants),
    )
    return _WindowTotals(replay_once(policy, windowed, seed), constants).windows


def get_start_phase(system: System, seed: int) -> float:
    """The time in the cycle of the arrivals at which the run with this seed begins."""
    if not isinstance(getattr(system, "arrivals", None), Periodic):
        return 0.0
    code = system.constants.arrivals
    first_gap, phase = next_gap(code, 0, seed_streams(seed, 0))
    return float(time_in_cycle(code, phase) - first_gap)


@cache
def _wrap_dynamics(dynamics: Dynamics) -> Dynamics:
    system_step, system_constants_of = dynamics.step, dynamics.constants_of

    @compiled
    def step(
        state: np.ndarray, action: int, p: Constants, rng: np.ndarray, flat: np.ndarray
    ) -> int:
        totals = _WindowTotals(flat, p)
        window = totals.windows[p.window_indices[totals.segment]]
        span, time, cost = window[SPAN], window[TIME], window[COST]
        status = system_step(state, action, p.system, rng, window)
        totals.span += window[SPAN] - span
        totals.time += window[TIME] - time
        totals.cost += window[COST] - cost
        totals.clock += window[TIME] - time
        while totals.clock >= p.ends[totals.segment] * (1 - _CLOCK_TOLERANCE):
            if totals.segment + 1 == len(p.ends):
                return ENDED if status <= CROWDED else status
            totals.segment += 1
        return status

    @compiled
    def constants_of(p: Constants) -> Constants:
        return system_constants_of(p.system)

    return dynamics._replace(step=step, constants_of=constants_of)
