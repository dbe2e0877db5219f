"""The standard networks: our optima and baselines beside Dai and Gluzman's published figures.

The two heavy criss-cross cases have millions of states, and need about 3 GB of memory.
"""

from itertools import permutations, product

import numpy as np
from _common import Study, get_half_width
from _search import PUBLISHED_CMU
from matplotlib import pyplot

import qgym

# By arrival rate and downstream rate: the published optimum, and the best published PPO.
CRISS_CROSS = {
    (0.3, 1.5): (0.671, 0.671),
    (0.3, 1.0): (0.843, 0.844),
    (0.6, 1.5): (2.084, 2.084),
    (0.6, 1.0): (2.829, 2.833),
    (0.9, 1.5): (9.970, 10.014),
    (0.9, 1.0): (15.228, 15.353),
}
SIX_CLASS = [("PPO, published", "14.130 ± 0.208"), ("robust fluid policy, published", "15.286")]
TUNED = {"name": "threshold", "threshold": "best"}

study = Study(__file__, __doc__)
JOBS = 20_000 if study.quick else 4_000_000


def shown(row):
    if not row.stable:
        return "unstable"
    return f"{row.cost:.4f}" if row.exact else f"{row.cost:.3f} ± {get_half_width(row):.3f}"


def against_baselines(env, optimum, baselines, paired=False):
    """The baselines' costs, and what the optimum saves over the best of them."""
    if paired:
        policies = [optimum.controller, *baselines, TUNED]
        optimum, *rows = qgym.compare(env, policies, method="simulate", jobs=JOBS)
    else:
        rows = qgym.compare(env, [*baselines, TUNED], jobs=JOBS, solver={"max_states": 10**6})
    best = min(rows, key=lambda row: row.cost)
    saving = f"{1 - optimum.cost / best.cost:.2%}"
    if not best.exact:
        width = (
            (best.excess_half_width or optimum.excess_half_width)
            if paired
            else get_half_width(best)
        )
        saving += f" ± {width / best.cost:.2%}"
    return [*map(shown, rows), rows[-1].options["threshold"], saving]


def solved(optimum):
    details = optimum.details
    bounds = f"{optimum.lower:.4f} to {optimum.upper:.4f}"
    return [optimum.cost, bounds, details["states"], f"{details['edge_mass']:.1e}"]


def first_class_served(policy, *jobs):
    """Where the policy serves class 1, on a grid with an array or a number for each class."""
    grid = np.stack(np.broadcast_arrays(*jobs, 0, 0), axis=-1)
    return policy.predict(grid.reshape(-1, grid.shape[-1]))[0].reshape(grid.shape[:-1]) == 0


def criss_cross(axes):
    optima, others, baselines = [], [], ["cmu", "max_weight", "max_pressure"]
    for case, published in list(CRISS_CROSS.items())[: 2 if study.quick else None]:
        env = {"name": "criss_cross", "arrival_rate": case[0], "downstream_rate": case[1]}
        optimum = qgym.solve(env)
        optima.append([*case, *published, *solved(optimum)])
        others.append([*case, *against_baselines(env, optimum, baselines, paired=case[0] > 0.8)])
    rates = ["arrivals", "downstream"]
    study.table("criss_cross_optima", [*rates, "published", "published PPO", *SOLVED], optima)
    study.table("criss_cross_baselines", [*rates, *baselines, *COMPARED], others)
    top = 6 if study.quick else 30
    second, third = np.ogrid[: top + 1, 1 : top + 1]
    for first in [1, top // 5 + 1, top]:
        served = first_class_served(optimum.controller, first, second, third)
        axes.step(third[0], served.sum(axis=0), where="mid", label=f"{first} of class 1")
    axes.set(title=f"criss-cross at {case}", xlabel="jobs of class 3", ylim=0)
    axes.set_ylabel("class 1 goes first below this many of class 2")


def n_model(axes):
    load, optima, others = 0.6 if study.quick else 0.95, [], []
    second, first = np.ogrid[1 : 15 if study.quick else 150, 2 : 12 if study.quick else 40]
    for collaboration in [False, True]:
        env = {"name": "n_model", "load": load, "collaboration": collaboration}
        optimum = qgym.solve(env)
        optima.append([load, collaboration, *solved(optimum)])
        costs = against_baselines(env, optimum, ["cmu", "max_weight"])
        others.append([load, collaboration, *costs])
        helps = first_class_served(optimum.controller, first, second)
        label = "with collaboration" if collaboration else "one server to a job"
        axes.step(second[:, 0], 2 + (~helps).sum(axis=1), where="mid", label=label)
    case = ["load", "collaboration"]
    study.table("n_model_optima", [*case, *SOLVED], optima)
    study.table("n_model_baselines", [*case, "cmu", "max_weight", *COMPARED], others)
    axes.set(title=f"N-model at load {load}", xlabel="jobs of class 2", ylim=0)
    axes.set_ylabel("server 2 helps from this many of class 1")


def reentrant():
    orders = [a + b for a, b in product(permutations([3, 2, 1]), permutations([6, 5, 4]))]
    candidates = [{"name": "priority", "order": o} for o in orders[: 2 if study.quick else None]]
    # The choice is made on other random numbers than the score.
    trials = qgym.compare("reentrant", candidates, jobs=JOBS // 20, seed=1)
    priority = min(trials, key=lambda row: row.cost).controller
    threshold = qgym.make_policy("threshold", "reentrant", threshold=1 if study.quick else "best")
    policies = ["cmu", "max_weight", "max_pressure", "lbfs", priority, threshold]
    rows = [
        (" ".join(map(str, [row.policy, *row.options.values()])), shown(row))
        for row in qgym.compare("reentrant", policies, jobs=2 * JOBS)
    ]
    study.table("reentrant", ["policy", "mean jobs"], rows + SIX_CLASS)


def from_empty():
    """`network` as the benchmark scores it: the mean of 100 runs of so many events."""

    def cost(env, policy, events, runs=100):
        events, runs = (events // 100, 4) if study.quick else (events, runs)
        run = {"horizon_events": events, "replications": runs}
        return shown(qgym.evaluate({"name": "network", **env}, policy, **run))

    rows = []
    for (layout, scv), figures in PUBLISHED_CMU.items():
        for stations, figure in enumerate(figures[: 1 if study.quick else None], 2):
            env = {"layout": layout, "stations": stations, "service_scv": scv, "arrival_scv": scv}
            rows.append([layout, scv, 3 * stations, figure, cost(env, "cmu", 200_000)])
    study.table("cmu_from_empty", ["layout", "SCV", "classes", "published", "ours"], rows)
    rows, lengths = [], {2: 50_000, 5: 150_000}
    for layout, (stations, events) in product(["reentrant_1", "reentrant_2"], lengths.items()):
        env = {"layout": layout, "stations": stations, "service_scv": 2.28}
        costs = [cost({**env, "arrival_scv": scv}, "cmu", events) for scv in (1, 2.28)]
        figure = PUBLISHED_CMU[layout, 2.28][stations - 2]
        rows.append([layout, 3 * stations, events, figure, *costs])
    header = ["layout", "classes", "events", "published", "services alone", "arrivals too"]
    study.table("hyperexponential_from_empty", header, rows)
    policies = ["cmu", "max_weight"]
    rows = [
        [layout, *(cost({"layout": layout}, policy, 50_000, 16) for policy in policies)]
        for layout in ["five_by_five", "hospital"]
    ]
    study.table("parallel_servers_from_empty", ["layout", *policies], rows)


SOLVED = ["optimum", "bounds", "states", "mass at the cut"]
COMPARED = ["threshold", "its level", "optimum saves"]
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2))
n_model(right)
reentrant()
from_empty()
criss_cross(left)
left.legend()
right.legend()
study.figure("switching_curves", figure)
