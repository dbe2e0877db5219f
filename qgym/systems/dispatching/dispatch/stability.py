"""What theory knows beforehand: which policies are stable, and whose mean is infinite."""

import math

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import SIZES, seed_streams
from qgym.systems.dispatching.dispatch.jobs import vary
from qgym.systems.dispatching.dispatch.model import DispatchModel
from qgym.workload import Pareto
from qgym.workload.sampling import draw

# Batches grow while the answer is in doubt, up to this many sizes in each.
_BATCHES, _BATCH_JOBS, _MOST_DRAWS = 32, (2**13, 2**16, 2**19), 2**20


def below_one(loads: np.ndarray | float) -> bool:
    # A load of exactly 1 may have been rounded down.
    return bool(np.max(loads) < 1 - 1e-12)


def blind_rates(system: DispatchModel) -> np.ndarray:
    """Each server's service rate for jobs that were sent there without a look at their sizes."""
    return system._slots / (system._mean_size * (system._mix @ system._unit_times))


def sampling_is_stable(system: DispatchModel, d: int) -> bool:
    """Whether the slowest m servers, for every m, can carry the jobs that sample only them."""
    count = system.servers
    m = np.arange(count, d - 1, -1)
    trapped = np.cumprod(np.append(1.0, 1 - d / m[:-1]))
    return below_one(system._rate * trapped / np.cumsum(np.sort(blind_rates(system)))[m - 1])


def drawing_is_stable(system: DispatchModel, draws: int) -> bool:
    """The same for draws with replacement."""
    trapped = (np.arange(1, system.servers + 1) / system.servers) ** draws
    return below_one(system._rate * trapped / np.cumsum(np.sort(blind_rates(system))))


@compiled
def _saturate(
    p: Constants, rng: np.ndarray, backlogs: np.ndarray, sizes: np.ndarray, jobs: int
) -> float:
    """LWL on servers that never run dry; returns the mean service time of the jobs."""
    work = 0.0
    for _ in range(jobs):
        sizes[0] = draw(p.sizes, rng, SIZES)
        vary(sizes, p.sizes, p.queue_specific, p.skills, rng)
        best = 0
        for i in range(p.servers):
            sizes[i] /= p.speed[i]
            if backlogs[i] + sizes[i] < backlogs[best] + sizes[best]:
                best = i
        backlogs[best] += sizes[best]
        work += sizes[best]
    return work / jobs


def lwl_is_stable(system: DispatchModel) -> bool | None:
    """LWL keeps long backlogs level, which makes it send some jobs where they take longer.

    It is stable if it would keep up with all servers busy. That load is found by simulation, and
    the answer is None within five standard errors of 1.
    """
    if not system._varied:
        return True
    rng, (backlogs, sizes) = seed_streams(0), np.zeros((2, system.servers))
    for jobs in _BATCH_JOBS:
        if system.finite or jobs * system.servers > _MOST_DRAWS:
            break
        times = [_saturate(system.constants, rng, backlogs, sizes, jobs) for _ in range(_BATCHES)]
        loads = np.array(times[1:]) * system._rate / (system.servers * system._slots)
        if abs(loads.mean() - 1) > 5 * loads.std(ddof=1) / math.sqrt(len(loads)):
            return bool(loads.mean() < 1)
    return None


def long_jobs_block(system: DispatchModel) -> bool:
    """Whether a queue that is fed regardless of its state has an infinite mean wait."""
    return system.jobs_can_block and system._slots == 1 and math.isinf(system.sizes.moment(2))


def always_infinite(system: DispatchModel) -> bool:
    """If the other servers cannot carry the load, a job of size x delays others by order x^2."""
    spare = 1 - system._speeds.min() / system._speeds.sum()
    return long_jobs_block(system) and not system._varied and system._load > spare + 1e-12


def long_jobs_overload(system: DispatchModel, enough: int | None = None) -> bool:
    """Whether the mean is infinite under a policy that lets long jobs have the fastest servers.

    Some number m of them at once leave too few servers for the load, or are `enough` to trap a
    share of the jobs. P(wait > x) is then of order x^(m (1 - shape)) at the least.
    """
    if not (long_jobs_block(system) and isinstance(system.sizes, Pareto)) or system._varied:
        return False
    blocked = np.cumsum(np.sort(system._speeds)[::-1]) / system._speeds.sum()
    m = 1 + np.count_nonzero(blocked <= 1 - system._load + 1e-12)
    return bool(min(m, enough or m) * (system.sizes.shape - 1) <= 1)
