"""Hyytiä, Magnússon and Righter, "Controlling Queues with Constant Interarrival Times": Figures 1,
2 and 5 to 7, the formulas of Examples 4 to 6, and rescheduling, with the exact optima added.
"""

import math

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym
from qgym.theory import gm1

ENV = {"name": "periodic_dispatch"}
POLICIES = {
    "RND": "random",
    "RR": "rr",
    "JSQ": "jsq",
    "SED": "sed",
    "FPI": "fpi",
    "FPI as printed": {"name": "fpi", "as_printed": True},
    "optimum": "optimal",
}


def printed_formulas(study):
    """The paper's closed forms at a service rate of 1, an interval of 1.25 and a deadline of 4."""
    b, t, root = 1.25, 4, gm1.root(1, 1.25)
    r, e, d = root / (1 - root), math.exp(b), math.exp(root * t)
    waits = [
        r * e,
        ((e + 1 - b) * r - 1) * e,
        ((e * (e + 1 - 2 * b) + 1 - b + b**2 / 2) * r - (e + 2 - b)) * e,
    ]
    lates = np.exp(b - t) * np.array([d - 1, e * d + (1 - b) * d + b - t - e - 1])
    admissions = [
        r,
        r * e,
        e * (e - b) * r - (e - 1),
        e * (e * (e - 2 * b) + b**2 / 2) * r - (e * (e - b + 1) - 2),
    ]
    rows = [[f"v({n}), waiting", x, gm1.value(n, 1, b)] for n, x in enumerate(waits, 1)]
    for n, x in enumerate(lates, 1):
        rows.append([f"v({n}), deadline", x, gm1.value(n, 1, b, "sojourn", t)])
    rows += [[f"a({n}), waiting", x, gm1.admission_cost(n, 1, b)] for n, x in enumerate(admissions)]
    study.table("examples_4_to_6", ["quantity", "printed formula", "ours"], rows)


def single_queue(study):
    loads = np.linspace(0.05, 0.99, 60)
    roots = np.array([gm1.root(1, 1 / load) for load in loads])
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.5))
    axes[0].plot(loads, np.column_stack([roots, loads]), label=["D/M/1", "M/M/1"])
    axes[1].plot(loads, roots / (1 - roots) * (1 - loads) / loads, label="D/M/1 over M/M/1")
    for deadline, style in [(0, "--"), (4, "-")]:
        for name, kind, colour in [
            ("D/M/1", "deterministic", "C0"),
            ("M/M/1", "exponential", "C1"),
        ]:
            gaps = [{"name": kind, "mean": 1 / load} for load in loads]
            late = [gm1.mean_cost(1, gap, "waiting", deadline) for gap in gaps]
            axes[2].plot(loads, late, colour + style, label=f"{name}, deadline {deadline}")
    for axis, label in zip(axes, ["root", "mean wait", "P(wait > deadline)"], strict=True):
        axis.set(xlabel="load", ylabel=label)
        axis.legend()
    study.figure("figures_1_2", figure)


def closed_forms(env):
    parameters = {key: value for key, value in env.items() if key != "name"}
    theory = qgym.make_system(env["name"], **parameters).theory()
    return {p.policy: p.value for p in theory if p.metric == "cost"}


def costs(env, policies):
    """Exact costs: in closed form for the static policies, and otherwise from the chain."""
    known, solver = closed_forms(env), {"tolerance": 1e-4, "max_states": 3_000_000}
    return [
        known.get(str(policy)) or qgym.evaluate(env, policy, method="exact", solver=solver).cost
        for policy in policies.values()
    ]


def identical_servers(study):
    loads = [0.5, 0.8] if study.quick else np.linspace(0.1, 0.9, 9)
    figure, axis = pyplot.subplots(figsize=(6, 4))
    rows, jobs = [], 50_000 if study.quick else 2_000_000
    for servers, style in [(2, "-"), (3, "--"), (4, ":")]:
        for load in loads:
            env = {**ENV, "service_rates": [1] * servers, "load": load, "delay": "waiting"}
            jsq = qgym.evaluate(env, "jsq", method="simulate", jobs=jobs)
            waits = [*closed_forms(env).values(), jsq.cost, jsq.half_width]
            rows.append([servers, load, *np.multiply(waits, 1 - load)])
        for column, name in enumerate(["RND", "RR", "JSQ"]):
            scaled = [row[2 + column] for row in rows[-len(loads) :]]
            axis.plot(loads, scaled, f"C{column}{style}", label=f"{name}, {servers} servers")
    axis.set(xlabel="load", ylabel="(1 - load) × mean wait")
    axis.legend()
    study.table("figure_5", ["servers", "load", "RND", "RR", "JSQ", "its half-width"], rows)
    study.figure("figure_5", figure)


def sweep(study, name, env, policies, parameter, values, reference):
    table = np.array([costs({**env, parameter: value}, policies) for value in values])
    savings = 1 - table[:, -1] / table[:, :-1].min(axis=1)
    rows = [
        [x, *row, f"{saved:.2%}"]
        for x, row, saved in zip(values, table, savings.round(6) + 0, strict=True)
    ]
    study.table(name, [parameter, *policies, "optimum saves"], rows)
    figure, axis = pyplot.subplots(figsize=(6, 4))
    relative = table / table[:, [list(policies).index(reference)]]
    axis.semilogy(values, relative, ".-", label=list(policies))
    axis.set(xlabel=parameter, ylabel=f"cost relative to {reference}")
    axis.legend()
    study.figure(name, figure)


def main():
    study = Study(__file__, __doc__)
    printed_formulas(study)
    single_queue(study)
    identical_servers(study)
    loads = [0.5] if study.quick else [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    sweep(study, "figure_6_sojourn", ENV, POLICIES, "load", loads, "SED")
    # At higher loads the optimum lets a slow server's queue grow too long for the solver.
    sweep(study, "figure_6_deadline", {**ENV, "deadline": 4}, POLICIES, "load", loads[:7], "SED")
    weighted = {**ENV, "weights": "uniform", "weight_bands": 2 if study.quick else 16}
    sweep(study, "figure_7", weighted, POLICIES, "load", loads, "SED")
    print("The paper: with random holding costs, FPI does best from a load of about 0.6 on.")
    rules = {name: name for name in ["booked", "jsq", "myopic", "fpi"]}
    rules |= {"best threshold": {"name": "threshold", "gap": "best"}, "optimum": "optimal"}
    clinic = {"name": "appointments", "service_rates": [1] * (2 if study.quick else 3)}
    penalties = [5] if study.quick else [0, 1, 2, 5, 10, 20]
    sweep(study, "appointments", clinic, rules, "penalty", penalties, "optimum")


if __name__ == "__main__":
    main()
