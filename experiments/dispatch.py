"""The figures of Hyytiä, Penttinen and Aalto's paper, and what the grid optimum saves."""

import math
import warnings

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym
from qgym.theory import mg1
from qgym.workload import Exponential, Pareto, Uniform

study = Study(__file__, __doc__)
JOBS = 8_000 if study.quick else 2_000_000
LOADS = [0.5, 0.95] if study.quick else [0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
SIZES = {
    "U(0, 2)": Uniform(),
    "Exp(1)": Exponential(),
    "Pareto(2)": Pareto(shape=2.0, from_zero=True),
    # Without preemption Pareto(2) sizes give infinite means, so figure 7 takes a lighter tail.
    "Pareto(4)": Pareto(shape=4.0, minimum=3.0, from_zero=True),
}
STUDIED = ["Exp(1)"] if study.quick else ["U(0, 2)", "Exp(1)", "Pareto(2)"]
DISCIPLINES = ["fifo", "lifo_preemptive", "spt_preemptive", "srpt"]
# runs.csv gives every interval, so the warning would only repeat it.
warnings.simplefilter("ignore", qgym.ShortRunWarning)
runs = {}


def dispatch(**parameters):
    return qgym.make_system("dispatch", **parameters)


def run(policy, load, sizes="Exp(1)", discipline="fifo", specific=False):
    key = policy, load, sizes, discipline, specific
    if key not in runs:
        system = dispatch(
            load=load,
            sizes=SIZES[sizes],
            discipline=discipline,
            queue_specific=specific,
            visible_jobs=64,
        )
        runs[key] = qgym.evaluate(system, policy, jobs=JOBS, warmup=0 if study.quick else 0.2)
    return runs[key]


def costs(policy, *case):
    return np.array([run(policy, load, *case).cost for load in LOADS])


def panels(name, columns, label):
    """A panel for each title in `columns`, with a curve over the loads for each of its labels."""
    if study.quick and name != "figure_7":
        return
    figure, axes = pyplot.subplots(
        1, len(columns), figsize=(4.2 * len(columns), 3.6), squeeze=False
    )
    for axis, (title, curves) in zip(axes[0], columns.items(), strict=True):
        for curve, values in curves.items():
            axis.plot(LOADS, np.where(np.isfinite(values), values, np.nan), ".-", label=curve)
        axis.set(title=title, xlabel="load")
    axes[0, 0].set_ylabel(label)
    axes[0, 0].legend(fontsize="small")
    study.figure(name, figure)


def against_least_effort(name, curves):
    """Queue-specific sizes, relative to the first curve. Unstable points are left out."""
    columns = {}
    for sizes in STUDIED:
        found = {f"{p}, {d}": costs(p, sizes, d, True) for p, d in curves}
        columns[sizes] = {k: v / next(iter(found.values())) for k, v in found.items()}
    panels(name, columns, "relative mean sojourn")


ordinary = ["random", "jsq", "sita", "sita_switch", "fpi_random", "fpi_sita"]
seventh = {
    sizes: {policy: costs(policy, sizes) / costs("sita", sizes) for policy in ordinary}
    for sizes in (name.replace("Pareto(2)", "Pareto(4)") for name in STUDIED)
}
panels("figure_7", seventh, "mean sojourn over SITA-E's")

shared = costs("shared_srpt", "Exp(1)", "srpt")
ninth = {
    p: costs(p, "Exp(1)", "srpt") / shared for p in ["random", "rr", "jsq", "lwl", "fpi_random"]
}
panels("figure_9", {"SRPT, Exp(1)": ninth}, "mean sojourn over the shared queue's")

effort = ["min_effort", "lwl", "fpi_min_effort"]
against_least_effort("figure_10", [(p, d) for d in DISCIPLINES[:2] for p in effort])
against_least_effort("figure_11", [(p, "spt_preemptive") for p in [*effort, "myopic"]])
against_least_effort("figure_12", [(p, "srpt") for p in [*effort, "myopic"]])

improved = {d: [run("fpi_min_effort", x, "Exp(1)", d, True) for x in LOADS] for d in DISCIPLINES}
plain = costs("min_effort", "Exp(1)", "fifo", True)
panels(
    "figures_13_14",
    {
        "mean sojourn over min_effort's under fifo": {
            d: [row.cost for row in rows] / plain for d, rows in improved.items()
        },
        "mean size of an accepted job": {
            d: np.array([row.cost - row.metrics["mean_wait"] for row in rows])
            for d, rows in improved.items()
        },
    },
    "fpi_min_effort, Exp(1)",
)


def gain(sizes, discipline, load=0.95):
    first, second = (run(p, load, sizes, discipline, True).cost for p in effort[::2])
    return f"{1 - second / first:.0%}"


if not study.quick:
    study.table(
        "figure_14_gain_of_fpi_at_load_09",
        ["sizes", *DISCIPLINES],
        [[sizes, *(gain(sizes, d, 0.9) for d in DISCIPLINES)] for sizes in STUDIED],
    )
study.table(
    "statements",
    [f"quantity, for {', '.join(STUDIED)}", "printed", "ours"],
    [
        [
            "gain of fpi_sita, load 0.95, with Pareto(4)",
            "about 40% near load 1",
            ", ".join(f"{1 - curves['fpi_sita'][-1]:.0%}" for curves in seventh.values()),
        ],
        [
            "fpi_random over the shared SRPT queue, at most",
            "about 5% or less",
            f"{ninth['fpi_random'].max() - 1:.1%}",
        ],
        *(
            [
                f"gain of fpi_min_effort, {d}, load 0.95",
                text,
                ", ".join(gain(s, d) for s in STUDIED),
            ]
            for d, text in [
                ("fifo", "25% to 50%"),
                ("lifo_preemptive", "25% to 50%"),
                ("srpt", "20% to 25%"),
            ]
        ),
    ],
)

# Table 1 gives the sizes that two queues get under minimum effort; the least of two U(0, 2) has
# mean 2/3 and second moment 2/3.
least = {
    "U(0, 2)": 2 / 3 + 0.8 * 1.5 * (2 / 3) / (2 * 0.2),
    "Exp(1)": mg1.mean_sojourn(0.8 * 2, Exponential(mean=0.5)),
    "Pareto(2)": mg1.mean_sojourn(0.8 * 3, Pareto(shape=4.0, from_zero=True)),
}
simulated = {sizes: run("min_effort", 0.8, sizes, "fifo", True) for sizes in STUDIED}
study.table(
    "table_1_mean_sojourn_at_load_08",
    ["sizes", "from the printed distribution", "simulated", "half-width"],
    [[sizes, least[sizes], row.cost, row.half_width] for sizes, row in simulated.items()],
)

figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.6), sharey=True)
backlog, size = np.meshgrid(np.linspace(0, 8, 120), np.linspace(0.01, 5, 120))
ones = np.ones(size.size)
states = np.column_stack([backlog.ravel(), 4 * ones, size.ravel(), ones, ones])
for axis, policy in zip(axes, ["sita", "fpi_sita", "optimal"], strict=True):
    choices = qgym.make_policy(policy, "dispatch").predict(states)[0].reshape(size.shape)
    axis.pcolormesh(backlog, size, choices, cmap="Blues", vmin=0, vmax=1.5)
    axis.set(title=f"{policy}: dark for server 1", xlabel="backlog 0, where backlog 1 is 4")
axes[0].set_ylabel("size")
study.figure("figure_8", figure)

LONG = 20_000 if study.quick else 40_000_000
rivals = ["lwl", "sita", "fpi_sita", "lookahead", {"name": "card", "threshold": "best"}]
table = []
for load in [0.8] if study.quick else [0.5, 0.8, 0.9]:
    best, *others = qgym.compare(dispatch(load=load), ["optimal", *rivals], jobs=LONG)
    saving = 1 - best.cost / min(row.cost for row in others)
    table.append([load, *(row.cost for row in others), best.cost, best.half_width, f"{saving:.1%}"])
names = [row.policy for row in others]
study.table("optimum", ["load", *names, "grid", "half-width", "saving"], table)

table = []
for step in [1.0, 0.5] if study.quick else [2.0, 1.0, 0.5, 0.25, 0.125]:
    row = qgym.solve("dispatch", step=step, jobs=LONG)
    table.append([step, row.details["states"], row.details["grid_upper"], row.cost, row.half_width])
study.table("grid_step", ["step", "states", "grid problem", "its policy", "half-width"], table)

with (study.folder / "runs.csv").open("w", encoding="utf-8") as file:
    file.write("policy,load,sizes,discipline,queue_specific,cost,half_width\n")
    for (policy, load, sizes, discipline, specific), row in runs.items():
        width = math.nan if row.half_width is None else row.half_width
        file.write(f'{policy},{load},"{sizes}",{discipline},{specific},{row.cost},{width}\n')
