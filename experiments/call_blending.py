"""Morozov and Phung-Duc's formulas beside the exact chain, and what watching the orbit saves."""

from itertools import product

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym
from qgym.theory.retrial import TwoWayQueue
from qgym.workload import Exponential

ONE_CLASS = {"outgoing_rates": [0.5], "outgoing_service_rates": [2], "missed_costs": [10]}
BASELINES = [
    {"name": "constant_rate", "shares": "best"},
    {"name": "threshold", "orbit": "best", "reserve": "best"},
]


def exact(**parameters):
    return qgym.evaluate({"name": "call_blending", **parameters}, "constant_rate").metrics


def formulas(study):
    """The paper prints no numbers, so its formulas are evaluated as they stand and corrected."""
    rate, rho, sigma, servers = 0.3, 0.3, 0.25, 3
    one, many = exact(**ONE_CLASS), exact(**ONE_CLASS, servers=servers)
    queue = TwoWayQueue(
        arrival_rate=rate,
        retrial_rate=1,
        outgoing_rates=(0.5,),
        outgoing_services=(Exponential(mean=0.5),),
    )
    rows = [
        ["(1) idle", (1 - rho) / (1 + sigma), queue.idle, one["idle_fraction"]],
        ["(3) outgoing", sigma * (1 - rho) / (1 + sigma), *queue.outgoing, one["busy_outgoing_0"]],
        [
            "(5) empty",
            (1 - rate * (rho + sigma + 1)) / (1 + sigma),
            queue.empty,
            one["empty_fraction"],
        ],
        [
            "(6) idle, orbit not empty",
            sigma * rate * (1 - rho) / (1 + sigma),
            queue.idle - queue.empty,
            one["idle_fraction"] - one["empty_fraction"],
        ],
        [
            f"(24) idle, {servers} servers",
            (servers - rho) / (servers + sigma),
            (servers - rho) / (servers * (1 + sigma)),
            many["idle_fraction"],
        ],
        ["mean orbit", "", queue.mean_orbit, one["mean_orbit"]],
    ]
    study.table("formulas", ["probability", "as printed", "corrected", "exact chain"], rows)


def savings(study):
    rows = []
    centres = [{}, {"servers": 4, "arrival_rate": 1.8, "retrial_rate": 3, "holding_cost": 5}]
    for centre, retrials in product(centres, ["constant", "classical"]):
        system = qgym.make_system("call_blending", **centre, retrials=retrials)
        best, paper, threshold = (r.cost for r in qgym.compare(system, ["optimal", *BASELINES]))
        saved = [100 * (1 - best / cost) for cost in (paper, min(paper, threshold))]
        rows.append([system.servers, retrials, best, paper, threshold, *saved])
        if study.quick:
            break
    header = ["servers", "retrials", "optimal", "constant_rate", "threshold"]
    study.table("savings", [*header, "saving on the paper's %", "on the best %"], rows)


def trade_off(study):
    figure, ax = pyplot.subplots()
    system = qgym.make_system("call_blending", **ONE_CLASS)
    count = 4 if study.quick else 16
    shares = [{"name": "constant_rate", "shares": x} for x in np.linspace(0, 1, count)]
    optima = [qgym.solve(system.replace(missed_costs=c)) for c in np.geomspace(0.1, 40, count)]
    for label, rows in [("constant_rate", qgym.compare(system, shares)), ("optimal", optima)]:
        points = [(row.metrics["call_rate_0"], row.metrics["mean_orbit"]) for row in rows]
        ax.plot(*np.transpose(points), marker="o", label=label)
    ax.set(xlabel="outgoing calls per unit time", ylabel="mean orbit")
    ax.legend()
    study.figure("calls_against_orbit", figure)


if __name__ == "__main__":
    study = Study(__file__, __doc__)
    formulas(study)
    savings(study)
    trade_off(study)
