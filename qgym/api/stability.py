"""Whether a simulated policy is unstable: the one verdict of `evaluate`, `plan` and `bench`.

No run of finite length proves it: a slow start or a long cycle looks the same for a while. So a
rising run is followed for many times its length, and one sign of a bound ends the test.
"""

from typing import TypeVar

import numpy as np

from qgym.base.limits import RunawayError
from qgym.engine.batch import SKIP, STATUS, Batch
from qgym.engine.markov import MarkovSystem
from qgym.engine.output import Output
from qgym.engine.policy import Policy, Rule
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.statistics import growth, significant_sign
from qgym.engine.system import UNBOUNDED, WAITING, System

AnyRun = TypeVar("AnyRun", bound=Run)
# Shorter replications are too noisy for any test.
MIN_JOBS_PER_REPLICATION = 500
# An unstable queue grows like time, and a slowly filling one like its square root.
_UNSTABLE_POWER = 0.75
# The lowest reading must grow too, though more slowly: unstable networks swing widely.
_LOWEST_POWER = 1 / 3
# By what factor a stage lengthens a run, and the jobs in a replication at which stages end.
_COMPILED_STAGES, _PYTHON_STAGES = (8, 4_000_000), (4, 60_000)
STAGE_REPLICATIONS = 4
# The most entries that a replication may go through. A clock would make the verdict vary.
_MAX_WORK, _WORK_PER_OBSERVED = 1e10, 10
_MIN_RETRY_JOBS = 100
# The drift far from empty: the queues' length there, and the copies and decisions that measure it.
_FAR_LENGTH, _COPY_COUNT, _DECISION_COUNT, _MAX_QUEUE_COUNT = 10**8, 16, 2000, 16


def lengthen_run(policy: Policy, run: AnyRun, output: Output) -> AnyRun:
    """The first few replications of the run that gave `output`, several times as long."""
    assert output.schedule is not None
    count = min(run.replications, STAGE_REPLICATIONS)
    jobs = _get_stages(policy)[0] * output.schedule.scored * count
    return run.with_jobs(jobs, replications=count, max_jobs=None)


def _get_stages(policy: Policy) -> tuple[int, int]:
    return _COMPILED_STAGES if isinstance(policy, Rule) else _PYTHON_STAGES


def _get_jobs_at_readings(output: Output) -> np.ndarray:
    assert output.schedule is not None
    return output.schedule.get_lengths(2)[1].cumsum()[1:]


def _grows_linearly(output: Output) -> bool:
    """Whether congestion rose within the run, and more like time than like its square root."""
    jobs = _get_jobs_at_readings(output)
    if output.has_comparable_batches:
        return growth(output.congestion) > growth(np.tile(jobs, (2, 1))) ** _UNSTABLE_POWER
    return output.congestion_trend > 0


def keeps_growing(earlier: Output, later: Output) -> bool:
    """Whether congestion kept pace with time into the longer run, and nowhere came back."""
    factor = _get_jobs_at_readings(later)[-1] / _get_jobs_at_readings(earlier)[-1]
    before, after = (np.hsplit(output.congestion, 2)[1] for output in (earlier, later))
    level = before.mean()
    return bool(
        level > 0
        and after.mean() > level * factor**_UNSTABLE_POWER
        and after.min() > level * factor**_LOWEST_POWER
    )


def find_instability(policy: Policy, run: Run, output: Output) -> str | None:
    """What shows that the policy of this run is unstable, or None if it may be stable."""
    schedule, (factor, horizon) = output.schedule, _get_stages(policy)
    if policy.stable or schedule is None or schedule.scored < MIN_JOBS_PER_REPLICATION:
        return None
    scales = policy.time_scales
    # A run whose budget had no room for the warm-up, or for one cycle, may rise for that reason.
    if (run.warmup and schedule.warmup < scales.min_warmup) or (scales.cycle and not output.cycles):
        return None
    is_linear = _grows_linearly(output)
    # A slight overload hides in the noise at first, and only compiled runs can afford to wait.
    has_risen = significant_sign(output.congestion[:, -1] - output.congestion[:, 0]) > 0
    can_wait = (
        isinstance(policy, Rule) and schedule.scored < horizon and output.has_comparable_batches
    )
    if not (is_linear or (has_risen and can_wait)) or (is_linear and _drains_from_afar(policy)):
        return None
    horizon = max(horizon, factor * round(max(scales.min_warmup, scales.recurrence)))
    sign_count, is_long_enough = int(is_linear), False
    while sign_count < 2 or not is_long_enough:
        run = lengthen_run(policy, run, output)
        try:
            later = simulate(policy, run)
        except RunawayError as limit:
            return f"a queue grew in step with time until {limit}" if sign_count else None
        if not keeps_growing(output, later):
            return None
        output, sign_count = later, sign_count + 1
        is_slow = _estimate_next_work(policy.system, run, output, factor) > _MAX_WORK
        is_long_enough = is_slow or run.share >= horizon
    return f"a queue grew in step with time for {run.share:,.0f} jobs, in every replication"


def _estimate_next_work(system: System, run: Run, output: Output, factor: int) -> float:
    """Each job reads the observation. Unless service is in order, it also scans its queue."""
    per_job: float = _WORK_PER_OBSERVED * len(system.observed)
    if system.values().get("discipline", "fifo") != "fifo":
        per_job += factor * system.metrics(output.totals.sum(axis=(0, 1))).get("mean_jobs", 0.0)
    return factor * run.share * per_job


def explain_runaway(policy: Policy, run: Run, limit: RunawayError) -> str:
    """The sign of instability in a run that outgrew the simulator. Without one it raises."""
    verdict = "nothing shows that the policy is unstable"
    if policy.stable or policy.system.finite:
        verdict = "the policy is stable" if policy.stable else "the run is finite"
    elif _grew_to_the_limit(policy, run):
        return f"a queue grew in step with time until {limit}"
    raise RunawayError(f"the simulator has no more room, though {verdict}: {limit}") from None


def _grew_to_the_limit(policy: Policy, run: Run) -> bool:
    while (run := run.with_jobs(run.job_count // 4, warmup=0)).share >= _MIN_RETRY_JOBS:
        try:
            return _grows_linearly(simulate(policy, run))
        except RunawayError:
            continue
    return False


def _drains_from_afar(policy: Policy) -> bool:
    """Whether congestion falls from each queue made very long, and from all of them at once.

    This finds a threshold or a number of servers that no run from empty would reach.
    """
    system = policy.system
    if not isinstance(system, MarkovSystem):
        return False
    variables = [system.observed[index] for index in system.queue_indices]
    queues = [variable.name for variable in variables if variable.high >= UNBOUNDED]
    if len(queues) > _MAX_QUEUE_COUNT:
        return False
    starts = dict.fromkeys([tuple(queues), *((name,) for name in queues)])
    try:
        return all(_measure_drift(policy, dict.fromkeys(x, _FAR_LENGTH)) < 0 for x in starts)
    except Exception:
        # These states are made up, so a user's model or policy need not cope with them.
        return False


def _measure_drift(policy: Policy, state: dict[str, int]) -> int:
    copies = start_copies(policy.system, _COPY_COUNT, state)
    before = policy.system.congestion(copies.obs)
    for _ in range(_DECISION_COUNT):
        due = copies.outcome[:, STATUS] != WAITING
        if not due.any():
            break
        actions = np.full(_COPY_COUNT, SKIP)
        actions[due] = policy.checked_decisions(copies.obs[due], copies.masks[due])
        copies.advance(actions)
    return significant_sign(policy.system.congestion(copies.obs) - before)


def start_copies(system: System, count: int, state: dict[str, int] | None = None) -> Batch:
    copies = Batch(system, count, smooth=True)
    for row in range(count):
        copies.seed(row, 0, row)
    copies.restart(state=state)
    return copies
