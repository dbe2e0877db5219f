"""The same queues in Ciw, in SimPy and in bare Numba loops. Sizes and service rates average 1."""

import random

import numba
import numpy as np


def ciw_jsq(servers: int, load: float, jobs: int, seed: int) -> list[float]:
    """Sojourn times. Ciw's JoinShortestQueue ignores the job in service; LoadBalancing is JSQ."""
    import ciw

    ciw.seed(seed)
    router = ciw.routing.LoadBalancing(list(range(2, servers + 2)), tie_break="order")
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(load * servers)] + [None] * servers,
        service_distributions=[ciw.dists.Deterministic(0)] + [ciw.dists.Exponential(1)] * servers,
        number_of_servers=[float("inf")] + [1] * servers,
        routing=ciw.routing.NetworkRouting(
            [router] + [ciw.routing.Leave() for _ in range(servers)]
        ),
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(jobs)
    records = sorted(simulation.get_all_records(), key=lambda record: record.arrival_date)
    return [record.exit_date - record.arrival_date for record in records if record.node > 1]


def simpy_jsq(servers: int, load: float, jobs: int, seed: int) -> list[float]:
    import simpy

    draws, world = random.Random(seed), simpy.Environment()
    resources, counts = [simpy.Resource(world) for _ in range(servers)], [0] * servers
    sojourns = []

    def job(server):
        arrived = world.now
        with resources[server].request() as turn:
            yield turn
            yield world.timeout(draws.expovariate(1))
        counts[server] -= 1
        sojourns.append(world.now - arrived)

    def source():
        for _ in range(jobs):
            yield world.timeout(draws.expovariate(load * servers))
            server = counts.index(min(counts))
            counts[server] += 1
            world.process(job(server))

    world.process(source())
    world.run()
    return sojourns


@numba.njit
def bare_lwl(servers, load, jobs, rng):
    """The mean sojourn, and nothing else."""
    backlogs, total = np.zeros(servers), 0.0
    for _ in range(jobs):
        gap = rng.standard_exponential() / (load * servers)
        best, least = 0, np.inf
        for i in range(servers):
            backlog = max(backlogs[i] - gap, 0.0)
            backlogs[i] = backlog
            if backlog < least:
                best, least = i, backlog
        backlogs[best] += rng.standard_exponential()
        total += backlogs[best]
    return total / jobs


@numba.njit
def bare_routing(rates, load, jobs, rng):
    """The mean number of jobs under JSQ, on the uniformised chain as qgym simulates it."""
    counts, arrival_rate = np.zeros(len(rates), np.int64), load * rates.sum()
    total, present, area, ticks, arrived = arrival_rate + rates.sum(), 0, 0, 0, 0
    while arrived < jobs:
        area += present
        ticks += 1
        point = rng.random() * total - arrival_rate
        if point < 0:
            best = 0
            for i in range(1, len(rates)):
                if counts[i] < counts[best]:
                    best = i
            counts[best] += 1
            present += 1
            arrived += 1
            continue
        for i in range(len(rates)):
            point -= rates[i]
            if point < 0:
                if counts[i] > 0:
                    counts[i] -= 1
                    present -= 1
                break
    return area / ticks
