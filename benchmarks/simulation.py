"""Long runs: against peers, on two cores, and as the jobs and the servers grow."""

import math
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import peers
from timing import Row, agree, faster, fastest, in_fresh_process, rate

import qgym
from qgym.theory.erlang import erlang_c

TEN = {"name": "dispatch", "servers": 10, "load": 0.9}


def simulation(env: Any, policy: Any, jobs: float, threads: int = 1, **run: Any) -> Any:
    """A ready run. It has no warm-up, so that `jobs` is all it simulates.

    A long one compiles its own loop in its first turn, so only later turns can be the best.
    """
    built = qgym.make_policy(policy, env)
    run = {"method": "simulate", "warmup": 0, "threads": threads, **run}

    def work(jobs: float = jobs) -> qgym.Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qgym.ShortRunWarning)
            return qgym.evaluate(built.system, built, jobs=jobs, **run)

    work(1000)
    return work


def against_cimba(scale: float) -> Iterator[Row]:
    # Cimba fails to compile its models in a process that has already used Numba.
    return (Row(*row) for row in in_fresh_process(cimba_rows, scale)[0])


def cimba_rows(scale: float) -> list[Row]:
    import cimba_jsq

    jobs, theirs, rows = int(2e7 * scale), int(3e6 * scale), []
    styles = {style: partial(cimba_jsq.mean_sojourn, style, 10, 0.9) for style in cimba_jsq.STYLES}
    for peer in styles.values():
        peer(10, 0)
    for style, peer in styles.items():
        (ours, result), (seconds, cost) = fastest(
            simulation(TEN, "jsq", jobs), partial(peer, theirs, 0)
        )
        agree("Cimba", result.cost, cost, 2 * result.half_width * math.sqrt(1 + jobs / theirs))
        work = f"JSQ, ten FIFO servers, load 0.9, against {style}"
        rows.append(faster(work, jobs / ours, "Cimba", theirs / seconds, 5, "jobs/s"))
    return rows


def against_peers(scale: float) -> Iterator[Row]:
    jobs = int(2e7 * scale)
    for name, peer, theirs, target in [
        ("Ciw", peers.ciw_jsq, int(6e4 * scale), 1000),
        ("SimPy", peers.simpy_jsq, int(2e5 * scale), 150),
    ]:
        (ours, result), (seconds, sojourns) = fastest(
            simulation(TEN, "jsq", jobs), lambda peer=peer, n=theirs: peer(10, 0.9, n, 0)
        )
        # The peer's noise is ours, scaled to its shorter run.
        noise = result.half_width * math.sqrt(jobs / theirs)
        agree(name, result.cost, float(np.mean(sojourns)), 2 * noise)
        work = "JSQ, ten FIFO servers, load 0.9"
        yield faster(work, jobs / ours, name, theirs / seconds, target, "jobs/s")

    srpt = simulation({"name": "dispatch", "discipline": "srpt"}, "fpi_random", jobs // 5)
    (ours, _), (seconds, result) = fastest(srpt, simulation("dispatch", "lwl", jobs))
    agree("LWL and M/M/2", result.cost, 1 / (1 - 0.8**2), 2 * result.half_width)
    work = "SRPT with FPI, two servers"
    yield faster(work, jobs // 5 / ours, "our FIFO with LWL", jobs / seconds, 0.1, "jobs/s")

    jobs *= 4
    (two, both), (one, alone) = fastest(*(simulation(TEN, "jsq", jobs, n) for n in (2, 1)))
    agree("two cores and one", both.cost, alone.cost, 0)
    yield faster("replications on two cores", jobs / two, "one core", jobs / one, 1.8, "jobs/s")


def against_bare_loops(scale: float) -> Iterator[Row]:
    routing = "routing", "jsq", peers.bare_routing, np.array([3.0, 1.0])
    for work, jobs, target, (env, policy, loop, first) in [
        ("LWL, ten FIFO servers, load 0.9", 2e7, 0.5, (TEN, "lwl", peers.bare_lwl, 10)),
        ("`routing` from its declaration, JSQ", 2e7, 0.6, routing),
        # Too short for the loop to be compiled for the system's sizes.
        ("`routing` from its declaration, JSQ, a short run", 5e6, 0.6, routing),
    ]:
        jobs = int(jobs * scale)

        def bare(jobs: int = jobs, loop: Any = loop, first: Any = first) -> float:
            return loop(first, 0.9, jobs, np.random.default_rng(0))

        bare(10)
        # These ratios lie near their targets, so they get more turns.
        (ours, result), (seconds, cost) = fastest(simulation(env, policy, jobs), bare, repeats=8)
        agree(work, result.cost, cost, 2 * math.sqrt(2) * result.half_width)
        yield faster(work, jobs / ours, "bare Numba loop", jobs / seconds, target, "jobs/s")


def long_run(jobs: float) -> list[float]:
    work = simulation(TEN, "lwl", jobs, replications=2)
    ((seconds, result),) = fastest(work, repeats=1 if jobs > 1e7 else 5)
    return [seconds, result.cost, result.half_width]


def as_jobs_grow(scale: float) -> Iterator[Row]:
    # LWL is M/M/10, whose mean sojourn at load 0.9 is 1 + Erlang C.
    blocking = 1.0
    for servers in range(1, 11):
        blocking = 9 * blocking / (servers + 9 * blocking)
    exact = 1 + blocking / (1 - 0.9 * (1 - blocking))
    spread = simulation(TEN, "lwl", 1e7)().half_width * math.sqrt(1e7)
    first = None
    for jobs in (1e6, 1e7, 1e9 * scale):
        (seconds, cost, _), memory = in_fresh_process(long_run, jobs)
        agree("LWL and M/M/10", cost, exact, 2 * spread / math.sqrt(jobs))
        first = first or (seconds / jobs, memory)
        ours = f"{seconds / jobs * 1e9:.1f} ns a job, {memory:.2f} GB"
        flat = seconds / jobs <= 1.15 * first[0] and memory <= 1.05 * first[1]
        peer = f"M/M/10: {exact:.5f}"
        yield Row(f"LWL, {jobs:,.0f} jobs", ours, peer, f"mean {cost:.5f}", "flat", flat)


def as_servers_grow(scale: float) -> Iterator[Row]:
    jobs, sizes = int(8e6 * scale), (10, 100, 1000, 10_000)
    for policy in ("jsq", "lwl", "power_of_d"):
        runs = (simulation({**TEN, "servers": n}, policy, jobs, replications=2) for n in sizes)
        times = [seconds / jobs * 1e9 for seconds, _ in fastest(*runs, repeats=2)]
        ours, growth = ", ".join(f"{t:.0f}" for t in times) + " ns a job", times[-1] / times[0]
        work = f"`{policy}` on 10, 100, 1,000 and 10,000 servers"
        yield Row(work, ours, "", f"grows {growth:.1f}x", "4x (logarithmic)", growth <= 4)


def as_replicas_grow(scale: float) -> Iterator[Row]:
    jobs, sizes = int(8e6 * scale), (10, 100, 1000, 10_000)
    pools = [{"name": "autoscale", "arrival_rate": 0.8 * n, "max_replicas": 10_000} for n in sizes]
    for name in ("fixed", "hpa"):
        policies = ({"name": name, **({"replicas": n} if name == "fixed" else {})} for n in sizes)
        runs = (
            simulation(*pair, jobs, replications=2) for pair in zip(pools, policies, strict=True)
        )
        found = fastest(*runs, repeats=2)
        if name == "fixed":
            wait, width = (
                x["mean_wait"] for x in (found[0][1].metrics, found[0][1].metric_half_widths)
            )
            agree("ten replicas and M/M/10", wait, float(erlang_c(10, 8.0)) / 2, max(width, 0.01))
        times = [seconds / jobs * 1e9 for seconds, _ in found]
        work, speed = f"`autoscale`, `{name}`, a central queue", 1e9 / times[0]
        yield Row(f"{work}, 10 replicas", f"{rate(speed)} requests/s", "", "", "5 M", speed >= 5e6)
        ours, growth = ", ".join(f"{t:.0f}" for t in times) + " ns a request", times[-1] / times[0]
        work += ", 10, 100, 1,000 and 10,000 replicas"
        yield Row(work, ours, "", f"grows {growth:.1f}x", "4x (logarithmic)", growth <= 4)


def as_classes_grow(scale: float) -> Iterator[Row]:
    events, sizes = 2e7 * scale, (2, 10)
    for words, scv in [("exponential", 1), ("hyperexponential", 2.28)]:
        line = {"name": "network", "layout": "reentrant_1", "service_scv": scv, "arrival_scv": scv}
        # A job arrives, and then visits each station twice or once, with equal chances.
        runs = (
            simulation({**line, "stations": n}, "lbfs", int(events / (1 + 1.5 * n)), replications=2)
            for n in sizes
        )
        (small, _), (large, result) = fastest(*runs)
        agree("the network's throughput", result.metrics["throughput"], 9 / 70, 0.002 / scale**0.5)
        work = f"`network`, {words}, LBFS on 30 classes"
        yield faster(work, events / large, "on 6 classes", events / small, 0.5, "events/s")


def replay(path: str) -> float:
    began = time.perf_counter()
    qgym.evaluate({"name": "dispatch", "servers": 4, "trace": path}, "lwl")
    return time.perf_counter() - began


def traces(scale: float) -> Iterator[Row]:
    import tempfile

    import pyarrow as pa
    from pyarrow import csv

    draws, first = np.random.default_rng(0), 0.0
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1000, int(1e6 * scale), int(3e6 * scale), int(1e7 * scale)):
            micros = 17 * 10**14 + draws.exponential(1e6, rows).cumsum().astype(np.int64)
            sizes = draws.exponential(3.2, rows).round(4)
            columns = {"timestamp": pa.array(micros, pa.timestamp("us")), "size": sizes}
            csv.write_csv(pa.table(columns), path := f"{folder}/trace.csv")
            seconds, memory = in_fresh_process(replay, path)
            # The first file only warms the compile cache.
            if rows > 1000:
                work = f"read and replay a CSV of {rows:,} timestamps"
                first = first or seconds / rows
                met = seconds < 30 and memory < 2 and seconds / rows <= 1.1 * first
                ours = f"{seconds:.1f} s, {memory:.2f} GB"
                yield Row(
                    work, ours, "", f"{rate(rows / seconds)} rows/s", "30 s, 2 GB, linear", met
                )


def replay_counts(path: str, env: dict[str, Any], policy: Any) -> tuple[float, float]:
    """The seconds that it takes, and the throughput."""
    began = time.perf_counter()
    env = {**env, "trace": {"path": path, "count": "requests"}, "sizes": {"mean": 0.05}}
    result = qgym.evaluate(env, policy, replications=2)
    return time.perf_counter() - began, result.metrics["throughput"]


def billion_requests(scale: float) -> Iterator[Row]:
    """Two replays for the result and one for its breakdown by hour, on each system."""
    import tempfile

    # Thirty days of counts a minute at full scale, with a daily cycle.
    minutes = np.arange(max(round(30 * scale), 1) * 1440)
    counts = np.rint(1e9 / (30 * 1440) * (1 + 0.5 * np.sin(2 * np.pi * minutes / 1440)))
    systems = (
        ({"name": "dispatch", "servers": 40}, "rr"),
        ({"name": "autoscale", "initial_replicas": 40}, {"name": "fixed", "replicas": 40}),
    )
    with tempfile.TemporaryDirectory() as directory:
        path, rows = f"{directory}/counts.csv", np.c_[60 * minutes, counts]
        np.savetxt(path, rows, "%d", ",", header="time,requests", comments="")
        for env, policy in systems:
            (seconds, throughput), memory = in_fresh_process(
                replay_counts, path, env, policy, timeout=3600
            )
            agree("the throughput of the counts", throughput, counts.mean() / 60, 0.1)
            work = f"`{env['name']}` on counts of {counts.sum():.3g} requests, replayed 3 times"
            speed = f"{rate(3 * counts.sum() / seconds)} requests/s"
            yield Row(work, f"{seconds:.0f} s, {memory:.2f} GB", "", speed, "1 GB", memory < 1)
