"""Saffer, Grill and Yue's formulas beside the exact chain, and what the optimum saves."""

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym
from qgym.theory.capacity import CapacityQueue

RULE = {"alpha": 0.5, "gamma": 0.6, "delta": 0.5}


def formulas(study):
    """The paper prints no numbers, so its formulas are evaluated as they stand and corrected."""
    queue = CapacityQueue(arrival_rate=2, **RULE)
    chain = qgym.evaluate("capacity", {"name": "randomised", **RULE}).metrics
    servers, overflow = queue.mean_servers, queue.overflow_chance
    rows = [
        ["(29) servers", servers - 1, servers, chain["mean_servers"]],
        ["(30) customers", queue.mean_customers, queue.mean_customers, chain["throughput"]],
        ["(33) as the chance of a loss in a period", overflow, overflow, chain["overflow_chance"]],
        ["(33) as the fraction lost", overflow, queue.loss_fraction, chain["loss_fraction"]],
    ]
    study.table("formulas", ["mean", "as printed", "corrected", "exact chain"], rows)


def savings(study):
    rows = []
    cases = [(2, 1), (2, 0), (2, 4), (8, 1), (8, 4)]
    for rate, setup in cases[: 1 if study.quick else None]:
        system = qgym.make_system("capacity", arrival_rate=rate, setup_cost=setup)
        cost = {row.policy: row.cost for row in qgym.compare(system)}
        costs = [cost[name] for name in ("optimal", "randomised", "fixed", "follow")]
        saved = [round(100 * (1 - costs[0] / other), 3) for other in (costs[1], min(costs[1:]))]
        rows.append([rate, setup, *costs, *saved])
    header = ["arrival_rate", "setup_cost", "optimal", "randomised", "fixed", "follow"]
    study.table("savings", [*header, "saving on the paper's %", "on the best %"], rows)


def trade_off(study):
    figure, ax = pyplot.subplots()
    count = 4 if study.quick else 12
    rules = [
        CapacityQueue(arrival_rate=2, alpha=alpha, gamma=gamma, delta=delta)
        for alpha in np.geomspace(0.01, 1, count)
        for gamma in np.linspace(0.7, 1, count // 2)
        for delta in 1 - np.geomspace(0.005, 1, count)
    ]
    points = [(rule.mean_servers, rule.loss_fraction) for rule in rules]
    ax.plot(*np.transpose(points), ".", color="silver", label="randomised")
    system = qgym.make_system("capacity", setup_cost=0)
    fixed = qgym.compare(system, [{"name": "fixed", "servers": n} for n in range(1, 8)])
    optima = [qgym.solve(system.replace(loss_cost=c)) for c in np.geomspace(1.1, 300, count)]
    for label, rows in [("fixed", fixed), ("optimal", optima)]:
        points = [(row.metrics["mean_servers"], row.metrics["loss_fraction"]) for row in rows]
        ax.plot(*np.transpose(points), marker="o", label=label)
    ax.set(xlabel="mean servers", ylabel="fraction lost", xlim=(0.8, 7.2), ylim=(1e-3, 1))
    ax.set_yscale("log")
    ax.legend()
    study.figure("servers_against_loss", figure)


if __name__ == "__main__":
    study = Study(__file__, __doc__)
    formulas(study)
    savings(study)
    trade_off(study)
