"""HPA, KEDA and Knative, compiled. docs/systems/autoscale.md names the source files they model."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.layout import Layout, array
from qgym.systems.activation.autoscale.controller import (
    EPSILON,
    STANDBY,
    compile_controller,
    get_initial_replicas,
    round_up,
    update_window_max,
)
from qgym.systems.activation.autoscale.store import Observation

_KNATIVE_MAX_SCALE_UP_RATE = 1000.0


class HpaMemory(Layout):
    sync_count: int
    down_window: np.ndarray = array("down_size")
    up_window: np.ndarray = array("up_size")
    # The replica count before each recent sync, in a ring buffer.
    history: np.ndarray = array("history_size")
    # The pods that were ready just after the previous decision. 0 before the first one.
    previously_ready: float
    # KEDA's decisions in all, and those since a poll last found its trigger active.
    tick_count: int
    inactive_ticks: int


@compiled
def _apply_behavior(recommended: float, current: float, q: Constants, m: HpaMemory) -> float:
    """Apply the stabilisation windows, and then the scaling policies."""
    size = len(m.history)
    if m.sync_count == 0:
        for i in range(size):
            m.history[i] = current
        update_window_max(m.down_window, current)
        update_window_max(m.up_window, -current)
    m.history[m.sync_count % size] = current
    m.sync_count += 1
    highest = update_window_max(m.down_window, recommended)
    lowest = -update_window_max(m.up_window, -recommended)
    if not q.behavior:
        return min(highest, max(2 * current, 4.0))
    # Each policy counts from the replicas at the start of its period. The larger change wins.
    start = m.history[(m.sync_count + size - q.up_period_syncs) % size]
    upper_limit = max(start + q.up_pods, round_up(start * (1 + q.up_percent / 100)), current)
    start = m.history[(m.sync_count + size - q.down_period_syncs) % size]
    lower_limit = min(start - q.down_pods, np.floor(start * (1 - q.down_percent / 100)), current)
    return max(min(max(current, lowest), highest, upper_limit), lower_limit)


@compiled
def _compute_usage_ratio(utilisation: float, q: Constants) -> float:
    """Kubernetes truncates the mean CPU utilisation to a whole percent."""
    return np.floor(100 * utilisation * q.cpu_ratio + EPSILON) / q.target_percent


@compiled
def _recommend_replicas(obs: Observation, measured_pods: float, q: Constants) -> float:
    ratio, pod_count = _compute_usage_ratio(obs.utilisation, q), measured_pods
    if ratio > 1:
        # On the way up the unmeasured pods count as idle, but cannot reverse the direction.
        pod_count = obs.ready + obs.starting
        ratio = max(_compute_usage_ratio(obs.utilisation * measured_pods / pod_count, q), 1.0)
    return obs.desired if abs(ratio - 1) <= q.tolerance + EPSILON else round_up(ratio * pod_count)


@compile_controller
def hpa(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    m, replicas = HpaMemory(memory, q), obs.desired
    # A pod's CPU sample counts once the pod has been ready for one whole interval.
    measured_pods = min(m.previously_ready, obs.ready) if m.tick_count else obs.ready
    if obs.elapsed == 0:
        cpu_percent = 100 * q.cpu_ratio * obs.mean_concurrency / p.slots
        replicas = get_initial_replicas(obs, cpu_percent / q.target_percent)
    elif replicas >= q.min_replicas and measured_pods > 0:
        replicas = _apply_behavior(_recommend_replicas(obs, measured_pods, q), replicas, q, m)
    replicas = max(replicas, q.min_replicas)
    ready_at_once = q.instant_startup or (obs.elapsed == 0 and p.initial < 0)
    m.previously_ready = replicas if ready_at_once else obs.ready
    m.tick_count += 1
    return replicas


@compiled
def _is_due(tick: int, periods_per_tick: float) -> bool:
    """Whether a period has ended since the previous tick."""
    return np.floor(tick * periods_per_tick + 1e-6) > np.floor((tick - 1) * periods_per_tick + 1e-6)


@compile_controller
def keda(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    m, current, request_count = HpaMemory(memory, q), obs.desired, obs.queued + obs.in_service
    if obs.elapsed == 0:
        current = get_initial_replicas(obs, obs.mean_concurrency / q.threshold)
    poll_due = _is_due(m.tick_count, p.interval / q.poll_interval)
    sync_due = _is_due(m.tick_count, p.interval / q.sync_interval)
    active = request_count > q.activation
    m.tick_count += 1
    m.inactive_ticks = 0 if poll_due and active else m.inactive_ticks + 1
    replicas = current
    if sync_due:
        # HPA is disabled at zero replicas, but its windows move on.
        recommended = current
        if current > 0 and obs.elapsed > 0:
            ratio = request_count / (q.threshold * current)
            if abs(ratio - 1) > q.tolerance + EPSILON:
                recommended = round_up(request_count / q.threshold)
        replicas = max(_apply_behavior(recommended, current, q, m), 1.0)
    if q.min_replicas > 0:
        return max(replicas, q.min_replicas)
    if current == 0:
        return 1.0 if poll_due and active else 0.0
    cooled_down = m.inactive_ticks * p.interval >= q.cooldown * (1 - EPSILON)
    return 0.0 if poll_due and not active and cooled_down else replicas


class KnativeMemory(Layout):
    tick_count: int
    # The tick at which each window last restarted.
    stable_start: int
    panic_start: int
    # The ticks left in panic mode, and the highest replica count in it.
    panic_ticks_left: int
    panic_replicas: float
    # Consecutive decisions that recommended zero, and those that removed the last pod.
    zero_ticks: int
    standby_ticks: int
    # The running total of the concurrency after each recent tick, in a ring buffer.
    totals: np.ndarray = array("ring_size")
    delay_window: np.ndarray = array("delay_size")


@compiled
def _compute_window_mean(m: KnativeMemory, window_ticks: int, start_tick: int) -> float:
    count, size = min(window_ticks, m.tick_count - start_tick), len(m.totals)
    return (m.totals[m.tick_count % size] - m.totals[(m.tick_count - count) % size]) / count


@compile_controller
def knative(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    m, ready = KnativeMemory(memory, q), max(obs.ready, 1.0)
    replicas = get_initial_replicas(obs, obs.mean_concurrency / q.target)
    if obs.elapsed > 0:
        concurrency = obs.mean_concurrency
        if m.standby_ticks > 0 and (concurrency > 0 or obs.attempts > 0):
            # The activator reports the first request as a concurrency of 1, before any pod is
            # ready. Nothing is recorded at zero pods, so a window that has passed restarts.
            concurrency, ready = max(concurrency, 1.0), 1.0
            if m.standby_ticks > min(q.stable_ticks, m.tick_count):
                m.stable_start = m.tick_count
            if m.standby_ticks > min(q.panic_ticks, m.tick_count):
                m.panic_start = m.tick_count
        total = m.totals[m.tick_count % q.ring_size] + concurrency
        m.tick_count += 1
        m.totals[m.tick_count % q.ring_size] = total
        replicas = round_up(_compute_window_mean(m, q.stable_ticks, m.stable_start) / q.target)
        panic_count = round_up(_compute_window_mean(m, q.panic_ticks, m.panic_start) / q.target)
        # Panic ends once more than a whole stable window has passed below the threshold.
        over_threshold = panic_count >= q.threshold * ready
        m.panic_ticks_left = (
            q.stable_ticks + 1 if over_threshold else max(m.panic_ticks_left - 1, 0)
        )
        replicas = max(replicas, panic_count) if m.panic_ticks_left else replicas
        replicas = max(replicas, np.floor(ready / q.down_rate))
        replicas = min(replicas, _KNATIVE_MAX_SCALE_UP_RATE * ready)
        m.panic_replicas = max(m.panic_replicas, replicas) if m.panic_ticks_left else 0.0
        replicas = update_window_max(m.delay_window, max(replicas, m.panic_replicas))
    replicas = max(replicas, q.min_replicas)
    m.zero_ticks = 0 if replicas > 0 else m.zero_ticks + 1
    if replicas == 0:
        replicas = 1.0 if obs.desired > 0 and m.zero_ticks <= q.retention_ticks else STANDBY
    m.standby_ticks = m.standby_ticks + 1 if replicas == STANDBY else 0
    return replicas
