"""Schedules, keep-alive and forecasts, compiled. Each reads only the observation and its memory."""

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


@compile_controller
def fixed(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    return q.replicas


@compiled
def _update_time(obs: Observation, p: Constants, memory: np.ndarray) -> float:
    """The time since the start of the first cycle. It is kept in memory[0]."""
    shown = (obs.day + obs.time_of_day) * p.day
    cycle = p.day * p.days
    memory[0] = shown + cycle * np.rint((memory[0] + obs.elapsed - shown) / cycle) * (memory[0] > 0)
    return memory[0]


@compile_controller
def schedule(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    """The period's replicas, or more if a period within the lead time needs more."""
    time, most = _update_time(obs, p, memory) - q.start, 0.0
    first = np.floor(time / q.period + 1e-6)
    last = max(np.ceil((time + q.lead) / q.period - 1e-6) - 1, first)
    for ahead in range(int(min(last - first + 1, len(q.replicas)))):
        most = max(most, q.replicas[int((first + ahead) % len(q.replicas))])
    return most


@compiled
def _get_on_demand_replicas(
    obs: Observation, p: Constants, warm: float, window: np.ndarray
) -> float:
    """Where the platform starts no replicas itself, follow the recent peak of the requests."""
    if p.idle_timeout < np.inf:
        return warm
    replicas = max(update_window_max(window, round_up(obs.peak_concurrency / p.slots)), warm)
    return replicas if replicas > 0 else STANDBY


@compile_controller
def keep_alive(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    return _get_on_demand_replicas(obs, p, q.min_replicas, memory)


class Hybrid(Layout):
    begun: bool
    idle: float
    samples: float
    beyond: float
    squares: float
    # One replica is kept warm while the idle time lies between these.
    warm_from: float
    warm_until: float
    histogram: np.ndarray = array("bins")
    window: np.ndarray = array(...)


@compiled
def _count_idle(m: Hybrid, index: float, times: float) -> None:
    if index >= len(m.histogram):
        m.beyond += times
    else:
        m.squares += times * (2 * m.histogram[int(index)] + times)
        m.histogram[int(index)] += times
        m.samples += times


@compiled
def _find_quantile_bin(m: Hybrid, share: float) -> int:
    index, left = 0, share * m.samples - m.histogram[0]
    while left > 0 and index < len(m.histogram) - 1:
        index += 1
        left -= m.histogram[index]
    return index


@compile_controller
def hybrid(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    m = Hybrid(memory, q)
    if obs.attempts > 0 or m.warm_until == 0:
        if obs.attempts > 0:
            _count_idle(m, np.floor(m.idle / q.bin + EPSILON), 1.0 if m.begun else 0.0)
            _count_idle(m, 0.0, obs.attempts - 1)
            m.begun = True
        m.warm_from, m.warm_until = 0.0, q.bins * q.bin
        # The bins' squared coefficient of variation says whether the histogram has a shape.
        shaped = m.squares * q.bins >= (1 + q.least_variation**2) * m.samples**2
        if shaped and m.samples >= max(q.least_samples, m.beyond):
            m.warm_from = _find_quantile_bin(m, q.head) * q.bin * (1 - q.margin) - q.lead
            m.warm_until = (_find_quantile_bin(m, q.tail) + 1) * q.bin * (1 + q.margin)
    m.idle = 0.0 if obs.peak_concurrency > 0 else m.idle + obs.elapsed
    warm = m.warm_from <= m.idle * (1 + EPSILON) < m.warm_until
    if p.unload_when_idle and warm and m.warm_from > 0:
        # A pre-warmed replica is unloaded as soon as it has served its requests.
        return STANDBY
    return _get_on_demand_replicas(obs, p, 1.0 if warm else 0.0, m.window)


class Forecast(Layout):
    time: float
    decisions: float
    # The recent load less what earlier days foretold, and the recent load itself.
    error: float
    recent: float
    # The period in progress, and its work and time so far.
    period: int
    work: float
    covered: float
    # For each period of the day: the smoothed load, and the days that it rests on.
    loads: np.ndarray = array("periods")
    days: np.ndarray = array("periods")


@compiled
def _get_period_index(time: float, q: Constants) -> int:
    return int(np.floor(time / q.period + 1e-6) % q.periods)


@compiled
def _compute_load(obs: Observation, q: Constants) -> float:
    """The slots that the last interval's attempts would fill."""
    return obs.attempts * q.service / max(obs.elapsed, 1e-30)


@compiled
def _add_headroom(load: float, p: Constants, q: Constants) -> float:
    """Square-root staffing, in replicas."""
    return (load + q.headroom * np.sqrt(load)) / p.slots


@compile_controller
def forecast(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    m, time = Forecast(memory, q), _update_time(obs, p, memory)
    if obs.elapsed == 0:
        for period in range(q.periods):
            m.loads[period], m.days[period] = q.known_loads[period], q.known_days[period]
        return max(
            get_initial_replicas(obs, _add_headroom(obs.mean_concurrency, p, q)), q.min_replicas
        )
    last, load = _get_period_index(time - obs.elapsed, q), _compute_load(obs, q)
    if last != m.period and m.covered > 0:
        m.days[m.period] += 1
        weight = max(q.day_weight, 1 / m.days[m.period])
        m.loads[m.period] += weight * (m.work / m.covered - m.loads[m.period])
        m.work = m.covered = 0.0
    m.period = last
    m.work += load * obs.elapsed
    m.covered += obs.elapsed
    m.decisions += 1
    weight = max(min(obs.elapsed / q.window, 1.0), 1 / m.decisions)
    m.recent += weight * (load - m.recent)
    m.error += weight * ((load - m.loads[last]) * (m.days[last] > 0) - m.error)
    expected = 0.0
    for period in (_get_period_index(time, q), _get_period_index(time + q.lead, q)):
        expected = max(expected, m.loads[period] + m.error if m.days[period] else m.recent)
    expected += obs.queued * q.service / max(q.window, q.lead)
    return max(round_up(_add_headroom(expected, p, q)), q.min_replicas)


class Learned(Layout):
    decisions: float
    fast: float
    slow: float
    level: float


@compile_controller
def learned(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    """Square-root staffing on two moving averages and the queue, which comes down slowly."""
    m = Learned(memory)
    if obs.elapsed == 0:
        return get_initial_replicas(
            obs, max(_add_headroom(obs.mean_concurrency, p, q) + q.spare, 0.0)
        )
    load = _compute_load(obs, q)
    m.decisions += 1
    m.fast += max(q.fast_gain, 1 / m.decisions) * (load - m.fast)
    m.slow += max(q.slow_gain, 1 / m.decisions) * (load - m.slow)
    expected = q.scale * (q.mix * m.fast + (1 - q.mix) * m.slow)
    extra = q.backlog * obs.queued / p.slots + q.spare
    replicas = min(_add_headroom(expected, p, q) + extra, p.max_replicas)
    m.level = max(replicas, m.level + q.decay * (replicas - m.level))
    return np.rint(m.level) if m.level > 0.5 else STANDBY


@compile_controller
def tabled(obs: Observation, p: Constants, q: Constants, memory: np.ndarray) -> float:
    """Replicas by the requests that wait, those in service, and the idle replicas."""
    busy = min(obs.in_service, p.max_replicas)
    if obs.queued >= len(q.table):
        return float(p.max_replicas)
    idle = min(max(obs.ready + obs.draining - busy, 0.0), p.max_replicas)
    return float(q.table[int(obs.queued), int(busy), int(idle)])
