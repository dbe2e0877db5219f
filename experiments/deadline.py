"""Hyytiä, Righter, Bilenne and Wu, "Dispatching fixed-sized jobs with multiple deadlines to
parallel heterogeneous servers": Figures 2 and 4 to 9, with the grid optimum added.

The paper plots its results and prints no values, so its statements stand beside ours.
"""

import warnings

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym
from qgym.theory import md1

SLOW = {"name": "deadline"}
PRIORITIES = {**SLOW, "service_times": [1, 1], "deadlines": [2, 4], "violation_costs": [10, 1]}
SWITCH = {"name": "fpi_ciq", "switch": True}
# The optimum may keep this much work at a server; near saturation more would save more.
OPTIMAL = {"name": "optimal", "max_backlog": 80, "step": 0.5}


def value_functions(study):
    backlogs = np.linspace(0, 4, 401)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.5))
    for axis, function in zip(axes, [md1.value, md1.admission_cost], strict=True):
        for rate in (0.2, 0.6, 0.8):
            axis.plot(backlogs, function(backlogs, rate, 1, 2.5), label=f"arrival rate {rate}")
        axis.set(xlabel="backlog", ylabel=function.__name__.replace("_", " "))
    axes[0].legend()
    study.figure("figure_2", figure)


def static_splits(study):
    def late(rate, share):
        queues = [(share, 1), (1 - share, 4)]
        return sum(p * md1.wait_tail(4, rate * p, service) for p, service in queues)

    rows = []
    for load in np.linspace(0.2, 0.98, 2 if study.quick else 40):
        rate = 1.25 * load
        waiting = md1.optimal_split(rate, [1, 4], costs=0, waiting_cost=1)[0]
        best = md1.optimal_split(rate, [1, 4], deadlines=4)[0]
        others = [late(rate, 0.8), late(rate, waiting), md1.wait_tail(4, rate, 0.8)]
        rows.append([load, 0.8, waiting, best, *np.divide(others, late(rate, best))])
    header = ["load", "balanced", "least wait", "fewest late"]
    header += ["balanced / best", "least wait / best", "one fast server / best"]
    study.table("static_splits", header, rows)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.5))
    table = np.array(rows)
    axes[0].plot(table[:, 0], table[:, 1:4], label=header[1:4])
    axes[1].semilogy(table[:, 0], table[:, 4:], label=header[4:])
    for axis, label in zip(axes, ["share of the fast server", "relative violations"], strict=True):
        axis.set(xlabel="load", ylabel=label)
        axis.legend()
    study.figure("figures_4_5", figure)


def decision_maps(study, name, env, policies, classes, top):
    points = np.linspace(0, top, 120)
    backlogs = np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2)
    size = (3 * len(policies), 3 * classes)
    figure, axes = pyplot.subplots(classes, len(policies), figsize=size, layout="constrained")
    for (label, policy), column in zip(policies.items(), np.atleast_2d(axes).T, strict=True):
        rule = qgym.make_policy(policy, env)
        for kind, axis in enumerate(column):
            obs = np.insert(backlogs, 2, kind, axis=1) if classes > 1 else backlogs
            servers = rule.predict(obs)[0].reshape(120, 120)
            axis.imshow(servers, "gray", origin="lower", extent=(0, top, 0, top), vmin=-1, vmax=1)
            axis.set(title=label + f", class {kind}" * (classes > 1), xlabel="backlog 0")
        column[0].set(ylabel="backlog 1")
    figure.suptitle("Grey: the job goes to server 0")
    study.figure(name, figure)


def costs_by_load(study, name, env, policies, loads):
    jobs, rows = 100_000 if study.quick else 4_000_000, []
    for load in [0.8] if study.quick else loads:
        with warnings.catch_warnings():
            # The table marks the runs that are too short.
            warnings.simplefilter("ignore", qgym.ShortRunWarning)
            results = qgym.compare({**env, "load": load}, policies, jobs=jobs)
        rows.append((load, results))

    def cell(result):
        short = not result.converged
        text = f"{result.cost:.4g} ± {result.half_width or 0:.1g}" + " (short)" * short
        return text if result.stable else "unstable"

    def saving(results):
        return f"{1 - results[-1].cost / min(result.cost for result in results[:-1]):.1%}"

    table = [[load, *map(cell, results), saving(results)] for load, results in rows]
    study.table(name, ["load", *policies, "optimum saves"], table)
    figure, axis = pyplot.subplots(figsize=(6, 4))
    costs = np.array([[result.cost for result in results] for _, results in rows])
    costs[(costs == 0) | np.isinf(costs)] = np.nan
    axis.semilogy([load for load, _ in rows], costs, ".-", label=list(policies))
    axis.set(xlabel="load", ylabel="cost per job")
    axis.legend()
    study.figure(name, figure)
    return {label: result.cost for label, result in zip(policies, dict(rows)[0.8], strict=True)}


def grid_steps(study):
    rows = []
    for step in (1,) if study.quick else (1, 0.5, 0.25, 0.125):
        best = qgym.solve(SLOW, step=step, jobs=100_000 if study.quick else 4_000_000)
        rows.append([step, best.details["grid_cost"], best.cost, best.half_width])
    study.table("grid_steps", ["step", "cost on the grid", "simulated", "half-width"], rows)


def main():
    study = Study(__file__, __doc__)
    value_functions(study)
    static_splits(study)
    dynamic = {"LWL": "lwl", "Dead-1": "dead_k", "FPI": "fpi_random", "optimum": OPTIMAL}
    decision_maps(study, "figure_6", SLOW, dynamic, 1, 10)
    tuned = {"FPI, best split": {"name": "fpi_random", "split": "best"}}
    policies = {"RND": "random", **({} if study.quick else tuned), **dynamic}
    slow = costs_by_load(study, "figure_7", SLOW, policies, [0.4, 0.5, 0.6, 0.7, 0.8, 0.85])
    dynamic = {"LWL": "lwl", "FPI-RND": "fpi_random", "FPI-CIQ": "fpi_ciq", "FPI-CIQ-S": SWITCH}
    best = {"optimum": {**OPTIMAL, "max_backlog": 40}}
    decision_maps(study, "figure_8", {**PRIORITIES, "load": 0.5}, dynamic | best, 2, 6)
    policies = {"RND": "random", "CIQ": "ciq", "Dead-1": "dead_k", **dynamic, **best}
    two = costs_by_load(study, "figure_9", PRIORITIES, policies, [0.27, 0.5, 0.7, 0.8, 0.9, 0.99])
    print("The optimum keeps backlogs below 80 in Figure 7 and 40 in Figure 9.")
    print("From load 0.85 on a higher limit would save more.")
    grid_steps(study)
    claims = [
        ("Example 1: FPI and Dead-1 do best", slow, ["FPI", "Dead-1", "LWL", "RND"]),
        ("Example 2: RND and CIQ cost the same", two, ["RND", "CIQ"]),
        ("Example 2: FPI improves CIQ substantially", two, ["CIQ", "FPI-CIQ", "FPI-CIQ-S"]),
        ("Example 2: FPI-RND is LWL, and does best", two, ["FPI-RND", "LWL", "Dead-1"]),
    ]
    rows = [
        [claim, ", ".join(f"{n} {ours[n]:.4g}" for n in names)] for claim, ours, names in claims
    ]
    study.table("statements", ["the paper", "ours at load 0.8"], rows)


if __name__ == "__main__":
    main()
