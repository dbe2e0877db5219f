"""Whether a policy that looks stable fails to recover from a rare excursion.

Neither a run of ordinary length nor the solver's truncated model visits such states. So a few
short runs start from congested states that the system can reach, and must come back.
"""

import copy
from contextlib import nullcontext, suppress

import numpy as np

from qgym.api.stability import STAGE_REPLICATIONS, lengthen_run, start_copies
from qgym.base.limits import RunawayError
from qgym.engine.batch import SKIP, STATUS, Batch
from qgym.engine.markov import MarkovSystem
from qgym.engine.output import Output
from qgym.engine.policy import Policy, Rule
from qgym.engine.python_policy import PythonPolicy
from qgym.engine.run import Run
from qgym.engine.simulate import simulate, simulated_policy
from qgym.engine.system import WAITING

# The search for an excursion ends at this multiple of the usual congestion, as the solver's does.
_EXCURSION_FACTOR, _MIN_EXCURSION = 4, 100
_COPIES_PER_OBJECTIVE, _MAX_SINGLE_QUEUES, _MAX_DECISIONS = 16, 4, 500
# A group of copies gives up after this many decisions without a new record.
_MAX_STALLED_DECISIONS = 40
# The jobs in a replication of the first run from a congested state, and the least in the last one.
_FIRST_JOBS, _LAST_JOBS = 250, 60_000
# Congestion that falls below this share of its level in the previous run is on its way back.
_RECOVERY_RATIO = 0.8
# Congestion that has grown by this factor since the previous run needs no longer one.
_CLEAR_GROWTH = 3


def find_metastability(policy: Policy, seen: Output | float) -> str | None:
    """What shows that the policy stays congested after an excursion, or None.

    `seen` is an ordinary run's output, or the highest congestion in the solver's model.
    """
    if policy.stable or policy.system.finite:
        return None
    usual_congestion = _get_usual_congestion(seen) if isinstance(seen, Output) else seen
    state = simulated_policy(policy).system.congested_state
    if state is not None:
        return _check_recovery(policy, state, usual_congestion)
    if not _is_searched(policy):
        return None
    policy = copy.copy(policy)
    if isinstance(policy, Rule):
        policy.equivalent = None
    # A user's model or policy, such as a short table, may fail in states that it never meets.
    with suppress(Exception):
        limit = max(_EXCURSION_FACTOR * usual_congestion, _MIN_EXCURSION)
        for state in _reach_congested_states(policy, limit):
            if sign := _check_recovery(policy, state, usual_congestion):
                return sign
    return None


def _get_usual_congestion(output: Output) -> float:
    # An excursion may have begun within the run, so the calmest replication shows what is usual.
    # Under a cycle that one may only have been read at its trough.
    peaks = output.congestion.max(axis=1)
    return float(2 * (peaks.max() if output.cycles else peaks.min()) + 1)


def _is_searched(policy: Policy) -> bool:
    """Only user code is searched: built-in rules on built-in systems behave alike far out."""
    system = policy.system
    if not (isinstance(system, MarkovSystem) and system.queue_indices):
        return False
    if isinstance(policy, PythonPolicy):
        return not (policy.remembers or policy.recurrent)
    has_memory = isinstance(policy, Rule) and policy.memory > 0
    return not has_memory and (policy.is_user_code or system.declaration.guarded)


def _reach_congested_states(policy: Policy, limit: float) -> list[np.ndarray]:
    """Splitting: copies that fall behind restart from the most congested state found so far.

    Every move is one of the system's own under the policy, so the states are reachable. One group
    of copies maximises the total congestion, and one more for each queue maximises that queue.
    """
    queues = policy.system.queue_indices
    weights = np.ones((1, len(queues)))
    if 1 < len(queues) <= _MAX_SINGLE_QUEUES:
        weights = np.vstack([weights, np.eye(len(queues))])
    groups = np.arange(len(weights) * _COPIES_PER_OBJECTIVE).reshape(len(weights), -1)
    copies = start_copies(policy.system, groups.size)
    limits = limit * weights.mean(axis=1)
    records, states = np.zeros(len(weights)), copies.get_states(groups[:, 0])
    stalled, decisions = np.zeros(len(weights)), dict[bytes, int]()
    policy.seed(0)  # type: ignore[attr-defined]
    with policy.borrowed() if isinstance(policy, PythonPolicy) else nullcontext():
        for _ in range(_MAX_DECISIONS):
            copies.advance(_look_up_actions(policy, copies, decisions))
            scores = np.einsum("gcq,gq->gc", np.abs(copies.obs[:, queues])[groups], weights)
            highest = scores.max(axis=1)
            stalled = (stalled + 1) * (highest <= records)
            improved = (highest >= records) & (records < limits)
            leaders = groups[improved, scores[improved].argmax(axis=1)]
            records[improved], states[improved] = highest[improved], copies.get_states(leaders)
            if ((records >= limits) | (stalled >= _MAX_STALLED_DECISIONS)).all():
                break
            behind = scores < records[:, None] - 1
            copies.set_states(groups[behind], states[behind.nonzero()[0]])
    return list(np.unique(states, axis=0))


def _look_up_actions(policy: Policy, copies: Batch, decisions: dict[bytes, int]) -> np.ndarray:
    """Copies meet the same observations again and again, so the policy is asked once for each."""
    due = np.flatnonzero(copies.outcome[:, STATUS] != WAITING)
    keys = [obs.tobytes() for obs in copies.obs[due]]
    new = {key: row for key, row in zip(keys, due, strict=True) if key not in decisions}
    rows = np.array(list(new.values()), int)
    decisions.update(
        zip(new, policy.checked_decisions(copies.obs[rows], copies.masks[rows]), strict=True)
    )
    actions = np.full(len(copies.obs), SKIP)
    actions[due] = [decisions[key] for key in keys]
    return actions


def _check_recovery(policy: Policy, state: np.ndarray, usual: float) -> str | None:
    scales = policy.time_scales
    jobs = scales.min_warmup if scales.decision_interval else max(_FIRST_JOBS, scales.startup)
    run = Run(jobs=round(jobs * STAGE_REPLICATIONS), replications=STAGE_REPLICATIONS, warmup=0)
    last_jobs, previous = max(_LAST_JOBS, 4 * jobs), np.inf
    while True:
        try:
            output = simulate(policy, run, state)
        except RunawayError as limit:
            return f"after a rare excursion, a queue grows until {limit}"
        # The lowest late reading of the replication that recovers least.
        level = float(np.hsplit(output.congestion, 2)[1].min(axis=1).max())
        if level <= usual:
            return None
        if run.share >= last_jobs or (
            run.share >= last_jobs / 2 and level > _CLEAR_GROWTH * previous
        ):
            sign = f"{run.share:,.0f} jobs after a rare excursion, congestion is still {level:,.0f}"
            return sign if level > _RECOVERY_RATIO * previous else None
        run, previous = lengthen_run(policy, run, output), level
