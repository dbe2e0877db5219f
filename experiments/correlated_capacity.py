"""Figures 1 to 3 of De Muynck, Bruneel and Wittevrongel: delay under correlated capacity."""

from math import comb

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym

DEMANDS = {
    "geometric": {"demands": [1], "demand_tail": 2 / 3},
    "uniform": {"demands": [1] * 5},
    "deterministic": {"demands": [0, 0, 1]},
}
# The paper's text gives only the mean of these, which is 10.
CAPACITIES = {
    "deterministic": [0] * 10 + [1],
    "binomial": [comb(20, n) for n in range(21)],
    "uniform": [1] * 21,
}


def model(**parameters):
    return qgym.make_system("correlated_capacity", **parameters)


def predicted(system, metric="mean_sojourn"):
    return next(p.value for p in system.theory() if p.metric == metric)


def walk(alpha, demands):
    moves = alpha * (np.eye(5, k=1) + np.eye(5, k=-1))
    transitions = moves + np.diag(1 - moves.sum(axis=1))
    return model(arrival_rate=0.5, transitions=transitions, **DEMANDS[demands])


def vacations(load, capacity):
    common = {"load": load, "demands": [0, 0, 0, 0, 1]}
    if capacity not in CAPACITIES:
        return model(transitions=[[1]], capacities=[CAPACITIES["uniform"]], **common)
    transitions = 0.2 * np.eye(6) + 0.8 * np.eye(6, k=1)
    transitions[5] = [0.1, 0, 0, 0, 0, 0.9]
    return model(transitions=transitions, capacities=[[1]] * 5 + [CAPACITIES[capacity]], **common)


def repairs(load, chances):
    a_first, breaking, repair = chances
    one = np.array([[1 - repair, repair], [breaking, 1 - breaking]])
    transitions = np.kron(one, one)
    transitions[0] = [1 - repair, repair * a_first, repair * (1 - a_first), 0]
    broken = [0.9, 0.1]
    capacities = [np.convolve(a, b) for b in (broken, [1] * 7) for a in (broken, [0, 0, 0, 1])]
    return model(load=load, transitions=transitions, capacities=capacities)


study = Study(__file__, __doc__)
points, jobs = (3, 30_000) if study.quick else (12, 1_000_000)
loads = np.linspace(0.05, 0.7 if study.quick else 0.9, points)
machines = [(a, *rest) for rest in [(0.2, 0.1), (0.6, 0.2)] for a in (0, 1)]
alphas = np.geomspace(0.1 if study.quick else 0.02, 0.49, points)
panels = [
    ("Fig. 1: a random walk", "α", walk, alphas, DEMANDS),
    ("Fig. 2: vacations", "load", vacations, loads, [*CAPACITIES, "uniform, no vacations"]),
    ("Fig. 3: repairs (α, β, γ)", "arrival rate", repairs, loads, machines),
]
figure, axes = pyplot.subplots(1, 3, figsize=(14, 4), layout="constrained")
rows = []
for axis, (title, label, build, grid, cases) in zip(axes, panels, strict=True):
    for case in cases:
        systems = [build(x, case) for x in grid]
        values = [{p.metric: p.value for p in system.theory()} for system in systems]
        xs = [v["throughput"] for v in values] if build is repairs else grid
        delays = [v["mean_sojourn"] for v in values]
        (line,) = axis.semilogy(xs, delays, label=str(case))
        middle = points // 2
        found = systems[middle].simulate(jobs, 0)["mean_sojourn"]
        axis.errorbar(xs[middle], *found, fmt="o", color=line.get_color(), markersize=4)
        rows.append([title, case, float(xs[middle]), delays[middle], *found])
    axis.set(title=title, xlabel=label, ylabel="mean delay (slots)")
    axis.legend()
study.figure("mean_delay", figure)
study.table("mean_delay", ["figure", "case", "x", "theory", "simulated", "half-width"], rows)
study.table(
    "mean_capacity",
    ["server", "printed", "ours"],
    [
        [name, printed, predicted(system, "mean_capacity")]
        for name, printed, system in [
            ("random walk", 2, walk(0.1, "uniform")),
            ("vacations", 6.15, vacations(0.5, "uniform")),
            ("repairs, β 0.2, γ 0.1", 1.54, repairs(0.5, machines[0])),
            ("repairs, β 0.6, γ 0.2", 1.14, repairs(0.5, machines[2])),
        ]
    ],
)
