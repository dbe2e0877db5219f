"""Random queues whose mean sojourn, p99 sojourn and late fraction are known without qgym.

The mean service time is 1. Each family draws its parameters from a generator and returns a `Case`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, signal, sparse, stats
from scipy.sparse.linalg import spsolve

Tail = Callable[[Any], Any]


class Case(NamedTuple):
    env: dict[str, Any]
    policy: Any
    expected: dict[str, float]


def draw_log_uniform(rng, low, high):
    return float(math.exp(rng.uniform(math.log(low), math.log(high))))


def draw_load(rng):
    """From 0.3 to 0.99, with as many draws above 0.92 as below."""
    return 1 - draw_log_uniform(rng, 0.01, 0.7)


def invert_tail(tail: Tail, probability: float) -> float:
    upper = 1.0
    while tail(upper) > probability:
        upper *= 2
    return optimize.brentq(lambda time: tail(time) - probability, 0.0, upper)


def make_pool_case(rng, servers, rate, mean_wait, wait_tail, sojourn_tail, **env) -> Case:
    """A fixed pool, with an `answer_time` that makes between 1e-5 and 0.2 of the jobs late."""
    late = min(draw_log_uniform(rng, 1e-5, 0.2), wait_tail(0.0) / 2)
    answer_time = invert_tail(wait_tail, late) if late > 1e-12 else 0.01
    expected = {
        "mean_sojourn": 1 + mean_wait,
        "p99_sojourn": invert_tail(sojourn_tail, 0.01),
        "late_fraction": float(wait_tail(answer_time)),
    }
    env |= {"name": "autoscale", "arrival_rate": rate, "answer_time": answer_time}
    return Case(env | {"max_replicas": servers}, {"name": "fixed", "replicas": servers}, expected)


def add_exponential_service(wait_tail: Tail) -> Tail:
    """The tail of a wait plus an independent service time of mean 1."""

    def get_tail(time):
        # The wait's tail can fall within a tiny fraction of a service time.
        waits = np.append(0.0, np.geomspace(1e-6, 1, 400)) * time
        waits = np.union1d(waits, np.linspace(max(time - 30, 0), time, 600))
        return math.exp(-time) + np.trapezoid(wait_tail(waits) * np.exp(waits - time), waits)

    return get_tail


def make_exponential_case(rng, servers, rate, seen: np.ndarray, **env) -> Case:
    """`seen` is the distribution of the number of jobs that an arrival finds."""
    assert seen[-1] < 1e-9, "the truncation is too low"
    # A job waits for this many departures, which come at the rate of all servers together.
    stages = np.concatenate([[seen[:servers].sum()], seen[servers:], np.zeros(50 * servers)])
    waiting = np.maximum(1 - stages.cumsum(), 0)
    # From then on, each such departure is its own with probability 1 / servers.
    present = waiting + signal.lfilter([1], [1, 1 / servers - 1], stages)

    def get_tail(survival, time):
        return stats.poisson.pmf(np.arange(len(survival)), servers * time) @ survival

    mean_wait = stages @ np.arange(len(stages)) / servers
    get_wait_tail, sojourn_tail = partial(get_tail, waiting), partial(get_tail, present)
    return make_pool_case(rng, servers, rate, mean_wait, get_wait_tail, sojourn_tail, **env)


def make_generator(rate, servers, size):
    """The birth-death generator of M/M/c with room for `size` - 1 jobs."""
    moves = sparse.diags(
        [np.minimum(np.arange(1, size), servers) * 1.0, [rate] * (size - 1)], [-1, 1]
    )
    return moves - sparse.diags(np.asarray(moves.sum(axis=1)).ravel())


def solve_balance(generator, change, total):
    """The x with x @ generator = change, whose sum is `total`."""
    # A small weight keeps the dense row from being a pivot, which would fill the factors.
    weight = 1e-9
    rows = [np.full((1, len(change)), weight), sparse.csr_array(generator.T)[1:]]
    return spsolve(sparse.vstack(rows).tocsc(), np.append(weight * total, change[1:]))


def draw_many_servers(rng) -> Case:
    """M/M/c with 1 to 10,000 servers, by Erlang's formulas."""
    servers = round(draw_log_uniform(rng, 1, 10_000))
    rate, blocked = servers * draw_load(rng), 1.0
    for count in range(1, servers + 1):
        blocked = rate * blocked / (count + rate * blocked)
    waiting, drain = blocked / (1 - rate / servers * (1 - blocked)), servers - rate

    def get_wait_tail(time):
        return waiting * np.exp(-drain * time)

    sojourn_tail = add_exponential_service(get_wait_tail)
    return make_pool_case(rng, servers, rate, waiting / drain, get_wait_tail, sojourn_tail)


def draw_random_split(rng) -> Case:
    """1 to 100 independent M/M/1 queues, which fill slowly. They have no late fraction."""
    servers, load = round(draw_log_uniform(rng, 1, 100)), draw_load(rng)
    expected = {"mean_sojourn": 1 / (1 - load), "p99_sojourn": math.log(100) / (1 - load)}
    return Case({"name": "dispatch", "servers": servers, "load": load}, "random", expected)


def draw_modulated(rng) -> Case:
    """MMPP/M/c with bursts of 10 to 3,000 jobs, from its Markov chain."""
    servers, load = round(draw_log_uniform(rng, 1, 100)), rng.uniform(0.3, 0.9)
    burst_jobs, burst_share = draw_log_uniform(rng, 10, 3000), draw_log_uniform(rng, 0.01, 0.3)
    # A burst may overload the pool, by so much that its mean backlog is up to 100 jobs.
    peak_load = min(load * rng.uniform(1.1, 3), 1 + 100 * load / burst_jobs)
    loads = np.array([(load - burst_share * peak_load) / (1 - burst_share), peak_load])
    leaving = np.array([burst_share / (1 - burst_share), 1]) / burst_jobs
    size, rate = 4000, servers * load
    switching = rate * np.array([[-1, 1], [1, -1]]) * leaving[:, None]
    generator = sparse.kron(sparse.eye(size), switching) + sum(
        sparse.kron(
            make_generator(servers * each, servers, size), np.diag(np.arange(2) == phase) * 1.0
        )
        for phase, each in enumerate(loads)
    )
    stationary = solve_balance(generator, np.zeros(2 * size), 1.0).reshape(size, 2)
    seen = np.maximum(stationary @ loads / load, 0)
    rows = [[0, leaving[0]], [leaving[1], 0]]
    arrivals = {"name": "markov_modulated", "rates": loads.tolist(), "switching": rows}
    return make_exponential_case(rng, servers, rate, seen, arrivals=arrivals)


def draw_periodic(rng) -> Case:
    """M(t)/M/c with cycles of 100 to 300,000 jobs, from its periodic steady state."""
    servers, load = round(draw_log_uniform(rng, 1, 100)), rng.uniform(0.3, 0.85)
    rate, cycle_jobs, size = servers * load, draw_log_uniform(rng, 100, 300_000), 500
    # The peak may overload the pool, by so much that it leaves a backlog of up to 100 jobs.
    peak_load = min(load * rng.uniform(1.1, 1.9), 0.93 + 300 * load / cycle_jobs)
    loads = [2 * load - peak_load, load, peak_load, load]
    duration = cycle_jobs / rate / len(loads)
    generators = [make_generator(servers * each, servers, size) for each in loads]
    # The tiny offset keeps the products clear of subnormal numbers, which are slow.
    transitions = [linalg.expm(duration * each.toarray() + 1e-60) for each in generators]
    start = solve_balance(np.linalg.multi_dot(transitions) - np.eye(size), np.zeros(size), 1.0)
    seen = np.zeros(size)
    for each, generator, transition in zip(loads, generators, transitions, strict=True):
        seen += servers * each * solve_balance(generator, start @ transition - start, duration)
        start = start @ transition
    arrivals = {"name": "periodic", "profile": loads, "period": cycle_jobs / rate}
    seen = np.maximum(seen / cycle_jobs, 0)
    return make_exponential_case(rng, servers, rate, seen, arrivals=arrivals)


def draw_heavy_tail(rng) -> Case:
    """M/G/1 with lognormal or Pareto sizes, by Pollaczek and Khinchine's formulas on a grid."""
    load = rng.uniform(0.3, 0.9)
    if rng.random() < 0.5:
        scv = draw_log_uniform(rng, 1, 10)
        sizes = {"name": "lognormal", "scv": scv, "mean": 1}
        law = stats.lognorm(math.sqrt(math.log1p(scv)), scale=1 / math.sqrt(1 + scv))
    else:
        shape = rng.uniform(3, 6)
        sizes = {"name": "pareto", "shape": shape, "minimum": (shape - 1) / shape}
        law = stats.pareto(shape, scale=(shape - 1) / shape)
    step, count = 0.02, 2**19
    edges = np.append(0, np.arange(count) + 0.5) * step
    # The wait is a geometric sum of residual sizes, whose density is the sizes' tail.
    residual = np.diff(edges) * law.sf((edges[1:] + edges[:-1]) / 2)
    residual /= residual.sum()
    waits = np.fft.irfft((1 - load) / (1 - load * np.fft.rfft(residual, 2 * count)))[:count]
    sojourns = signal.fftconvolve(waits, np.diff(law.cdf(edges)))[:count]
    wait_tail = partial(np.interp, xp=edges, fp=np.append(load, 1 - waits.cumsum()))
    sojourn_tail = partial(np.interp, xp=edges, fp=np.append(1, 1 - sojourns.cumsum()))
    mean_wait = load * law.moment(2) / (2 * (1 - load))
    return make_pool_case(rng, 1, load, mean_wait, wait_tail, sojourn_tail, sizes=sizes)


FAMILIES = {
    "many servers": draw_many_servers,
    "random split": draw_random_split,
    "modulation": draw_modulated,
    "cycles": draw_periodic,
    "heavy tails": draw_heavy_tail,
}
