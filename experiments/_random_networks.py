"""Seeded random networks, on which no policy has been tuned."""

import numpy as np


def random_network(seed, load=0.9, classes=None):
    """The `env` of a network with 9 to 20 classes, whose servers all have about that load.

    Jobs move along a few routes that visit the servers in a random order. Some services send a job
    back or across to another route, and about a fifth of the classes have a second, slower server.
    """
    draws = np.random.default_rng(seed)
    classes = classes or int(draws.integers(9, 21))
    servers = round(classes / draws.uniform(2.5, 3.5))
    own = draws.permutation(np.arange(classes) % servers)
    # A route is a stretch of consecutive classes.
    starts = np.append(0, draws.choice(np.arange(2, classes - 1), classes // 5, replace=False))
    arrivals = np.zeros(classes)
    arrivals[starts] = draws.uniform(0.5, 1.5, len(starts))
    routing = np.eye(classes, k=1) * (arrivals == 0) * draws.uniform(0.7, 1.0, (classes, 1))
    for k in draws.choice(classes, classes // 3, replace=False):
        detour = draws.uniform(0.1, 0.3)
        routing[k] *= 1 - detour
        routing[k, draws.choice(np.delete(np.arange(classes), k))] += detour

    # Each server gets the same load from its own classes, in unequal parts.
    flows = np.linalg.solve(np.eye(classes) - routing.T, arrivals)
    means = np.exp(draws.uniform(0, np.log(6), classes))
    means /= np.bincount(own, flows * means)[own]
    rates = np.zeros((servers, classes))
    rates[own, np.arange(classes)] = 1 / means
    for k in draws.choice(classes, max(classes // 5, 1), replace=False):
        helper = draws.choice(np.delete(np.arange(servers), own[k]))
        rates[helper, k] = draws.uniform(0.4, 0.8) / means[k]
    env = {
        "name": "network",
        "arrival_rates": arrivals.round(4).tolist(),
        "service_rates": rates.round(4).tolist(),
        "routing": (np.floor(routing * 1e4) / 1e4).tolist(),
        "holding_costs": np.exp(draws.uniform(0, np.log(4), classes)).round(2).tolist(),
        "load": load,
    }
    return env
