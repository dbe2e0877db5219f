"""Long runs: independent replications of a policy, each warmed up and then cut into batches.

Replication r draws from the streams (seed, r) whatever the policy and the number of threads, so
policies meet common random numbers and results do not depend on the machine.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np

from qgym.base.compiler import Constants, Kernel, bind, compiled, numba_random_state
from qgym.base.entries import MOST_FIXED
from qgym.base.progress import track
from qgym.base.streams import POLICY, seed_streams, weighted
from qgym.engine.counting import counted
from qgym.engine.horizon import check_horizon, for_run
from qgym.engine.markov import broken
from qgym.engine.output import Output
from qgym.engine.policy import MIXED, Policy, Rule, Turn
from qgym.engine.python_loop import run_in_python
from qgym.engine.python_policy import PythonPolicy
from qgym.engine.run import Run, Schedule
from qgym.engine.states import Growing, enlarged
from qgym.engine.system import (
    BROKEN,
    CROWDED,
    ENDED,
    FULL,
    NO_ACTION,
    REFUSED,
    SPAN,
    WAITING,
    Dynamics,
    System,
)
from qgym.workload.traces import replay_of

# The fewest draws of a trace that give a usable interval.
FEWEST_DRAWS = 4
# Compiled code cannot be interrupted, so it returns about this often.
_SECONDS_PER_CALL = 0.05
# From this many jobs a thread, it pays to compile the loop for the system's own sizes.
SPECIALISED_FROM = 10_000_000


def available_cores() -> int:
    """The cores this process may use; a launcher lowers it through OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(limit) if limit.isdigit() else 2**31))


def simulated_policy(policy: Policy) -> Policy:
    """The policy that a run uses: a rule's faster equivalent, if it has one."""
    return (policy.equivalent if isinstance(policy, Rule) else None) or policy


def simulate(policy: Policy, run: Run, start: np.ndarray | None = None) -> Output:
    """Run a policy on its system. Raises RunawayError if a queue outgrows its room.

    `start` is a state of the simulated policy's system, from which every replication begins.
    """
    check_horizon(policy.system, run.horizon, run.horizon_events)
    is_finite = run.has_horizon or policy.system.finite
    schedule = None if is_finite else run.get_schedule(policy.time_scales, run.get_budget(policy))
    name, policy = policy.name, simulated_policy(policy)
    replay = replay_of(policy.system)
    if replay and replay.trace.reading.drawn:
        return _over_draws(name, policy, run, replay.trace.job_count)
    with for_run(policy, run.horizon, run.horizon_events, start):
        output = _simulate(name, policy, run, schedule)
    return replace(output, totals=output.totals[..., : policy.system.totals_size])


class _Once(Run):
    replications: int = 1


def replay_once(policy: Policy, system: System, seed: int) -> np.ndarray:
    """The totals of one run on `system`, which is the policy's own with other jobs or constants."""
    name, policy = policy.name, simulated_policy(policy)
    own, policy.system = policy.system, system
    try:
        return _simulate(name, policy, _Once(jobs=1, seed=seed)).totals[0, 0]
    finally:
        policy.system = own


def _over_draws(name: str, policy: Policy, run: Run, jobs: int) -> Output:
    """A trace whose times or sizes are drawn is drawn afresh for each replication."""
    system, outputs = policy.system, []
    file = system.values()["trace"]
    count = min(max(math.ceil(run.job_count / jobs), FEWEST_DRAWS), run.replications)
    seeds = np.random.SeedSequence([file.seed, run.seed]).generate_state(count).tolist()
    try:
        for seed in seeds:
            policy.system = system.replace(trace=file.replace(seed=seed))
            outputs.append(_simulate(name, policy, _Once(jobs=1, seed=seed)))
    finally:
        policy.system = system
    return Output(
        np.array([output.totals[0] for output in outputs]),
        np.array([output.congestion[0] for output in outputs]),
    )


def _simulate(name: str, policy: Policy, run: Run, schedule: Schedule | None = None) -> Output:
    """Without a schedule, each replication is one batch of whole episodes."""
    if schedule is None:
        spans = np.full((run.replications, 1), math.inf)
    else:
        spans = schedule.get_lengths(run.replications) / policy.system.job_rate
    whole_cycles = bool(schedule and schedule.cycles)
    with track(f"simulating {name}", spans.sum() if schedule else None) as advance:
        if isinstance(policy, Rule):
            totals, congestion = _run_compiled(policy, run, spans, whole_cycles, advance)
        else:
            assert isinstance(policy, PythonPolicy)
            totals, congestion = run_in_python(policy, run, spans, whole_cycles, advance)
    if schedule is None:
        return Output(totals, congestion)
    return Output(totals[:, 1:], congestion[:, 1:], schedule, congestion[:, 0])


def _run_compiled(
    rule: Rule, run: Run, spans: np.ndarray, whole_cycles: bool, advance: Callable[[float], None]
) -> tuple[np.ndarray, np.ndarray]:
    system, stop = rule.system, threading.Event()
    size, p = len(system.observed), system.step_constants
    start = system.initial_state(None, smooth=True)
    totals = np.zeros((*spans.shape, system.totals_size))
    congestion = np.zeros(totals.shape[:2])

    def new_turn(replication: int) -> Turn:
        rng = seed_streams(run.seed, replication)
        return Turn(np.zeros(len(system.actions)), np.zeros(rule.memory), rng)

    threads = min(run.threads or available_cores(), run.replications)
    job_count = (
        run.share * run.replications if system.finite else spans[:, 1:].sum() * system.job_rate
    )
    long = round(job_count) >= SPECIALISED_FROM * threads
    # A short state's length would be compiled in, and could then not grow.
    long &= len(start) > MOST_FIXED or not isinstance(system, Growing)
    shown = len(start) if rule.whole_state else size
    lasting = start, shown, p, rule.constants, new_turn(0), totals[0, 0]
    loop = looping(system.dynamics, rule.choose)
    loop = counted(bind(loop, *lasting, 0.0, 0, 0, fixed=len(lasting) if long else 0))

    def replicate(replication: int) -> bool:
        """Returns whether chance played a part."""
        turn, sums = new_turn(replication), totals[replication, 0]
        dice = numba_random_state(int(turn.rng[POLICY, 0]) % 2**32)
        play(replication, turn)
        random = bool((turn.rng != new_turn(replication).rng).any()) or dice != numba_random_state()
        enough = run.share / system.job_rate
        while system.finite and random and 0 < sums[SPAN] < enough and not stop.is_set():
            turn.memory[:] = 0
            play(replication, turn)
        return random

    def play(replication: int, turn: Turn) -> None:
        state, status, steps, over = start.copy(), WAITING, 2000, 0.0
        for batch, length in enumerate(spans[replication].tolist()):
            sums, span = totals[replication, batch], length - over
            while sums[SPAN] < span and status != ENDED and not stop.is_set():
                began, before = time.perf_counter(), sums[SPAN]
                seen = len(state) if rule.whole_state else size
                status = loop(state, seen, p, rule.constants, turn, sums, span, steps, status)
                quick = time.perf_counter() - began < _SECONDS_PER_CALL
                if sums[SPAN] < span and status not in (CROWDED, FULL):
                    steps = steps * 2 if quick else max(steps // 2, 1)
                advance(sums[SPAN] - before)
                if status in (CROWDED, FULL):
                    state = enlarged(system, state[None])[0]
                    status = WAITING if status == FULL else status
                elif status == REFUSED:
                    raise rule.refusal(state[:size])
                elif status == BROKEN:
                    raise broken(system, state)
            # Batches add up to whole cycles only if each gives back what the last one overshot.
            over = sums[SPAN] - span if whole_cycles else 0.0
            congestion[replication, batch] = system.congestion(state[None, :size])[0]

    if system.finite and not replicate(0):
        return totals[:1], congestion[:1]
    with ThreadPoolExecutor(threads) as pool:
        try:
            list(pool.map(replicate, range(system.finite, run.replications)))
        finally:
            stop.set()
    return totals, congestion


@cache
def looping(dynamics: Dynamics, choose: Kernel) -> Kernel:
    step, allowed, constants_of = dynamics.step, dynamics.allowed, dynamics.constants_of

    @compiled
    def loop(
        state: np.ndarray,
        seen: int,
        step_constants: Constants,
        q: Constants,
        turn: Turn,
        totals: np.ndarray,
        span: float,
        steps: int,
        status: int,
    ) -> int:
        obs, p = state[:seen], constants_of(step_constants)
        while steps > 0 and totals[SPAN] < span:
            action = NO_ACTION
            steps -= 1000 if status == WAITING else 1
            if status != WAITING:
                action = choose(obs, p, q, turn)
                if action == MIXED:
                    action = weighted(turn.rng, POLICY, turn.weights)
                if not (0 <= action < len(turn.weights) and allowed(obs, action, p)):
                    return REFUSED
            status = step(state, action, step_constants, turn.rng, totals)
            if status > WAITING:
                break
        return status

    return loop
