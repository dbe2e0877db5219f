"""How much of each size-aware policy's gain survives poor estimates; and Guardrails' figures."""

import warnings

import numpy as np
from _common import Study
from matplotlib import pyplot
from scipy import stats

import qgym

study = Study(__file__, __doc__)
JOBS = 8_000 if study.quick else 2_000_000
ERRORS = [0, 1] if study.quick else [0, 0.25, 0.5, 1, 2]
SYSTEM = {
    "servers": 4,
    "load": 0.8,
    "sizes": {"name": "bounded_pareto", "shape": 1.5, "minimum": 1, "maximum": 100},
}
# Each policy beside the one to run without sizes: static beside static, and dynamic beside JSQ.
PAIRS = {
    "fifo": {
        **dict.fromkeys(["lwl", "sita_switch", "card", "fpi_random", "fpi_sita"], "jsq"),
        **dict.fromkeys(["sita", "sita_optimal"], "random"),
    },
    "srpt": dict.fromkeys(["lwl", "myopic", "fpi_random", "guardrails"], "jsq"),
}
if study.quick:
    PAIRS = {"fifo": {"sita": "random"}}
# From the first author's simulator for Grosof, Scully and Harchol-Balter, "Load Balancing
# Guardrails": the mean sojourn without and with guardrails of tightness 2.
PUBLISHED = {"random": (61.2, 48.3), "lwl": (36.0, 34.6)}
# The tables give every interval, and runs.csv each run's notes.
warnings.simplefilter("ignore", qgym.ShortRunWarning)
runs = {}


def run(discipline, error, policy):
    key = discipline, error, policy
    if key not in runs:
        system = qgym.make_system("dispatch", **SYSTEM, discipline=discipline, size_error=error)
        runs[key] = qgym.evaluate(system, policy, jobs=JOBS, method="simulate")
    return runs[key]


def gains(discipline, error, policy):
    """What the policy saves over the blind one, in each replication."""
    blind, aware = (run(discipline, error, p) for p in (PAIRS[discipline][policy], policy))
    return np.subtract(blind.replicates, aware.replicates)


def half_width(values):
    return stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def surviving(discipline, policy):
    """For each error, the share of the gain that is left and its interval, by the delta method."""
    whole = gains(discipline, 0, policy)
    if whole.mean() <= half_width(whole):
        return None
    parts = [gains(discipline, error, policy) for error in ERRORS]
    shares = [part.mean() / whole.mean() for part in parts]
    widths = [half_width(p - s * whole) / whole.mean() for p, s in zip(parts, shares, strict=True)]
    return 100 * np.array([shares, widths])


def estimates():
    figure, axes = pyplot.subplots(1, len(PAIRS), figsize=(4.8 * len(PAIRS), 3.8), squeeze=False)
    rows = []
    for axis, (discipline, pairs) in zip(axes[0], PAIRS.items(), strict=True):
        for policy, blind in pairs.items():
            left, cells = surviving(discipline, policy), ["no gain"] * (len(ERRORS) - 1)
            if left is not None:
                axis.errorbar(ERRORS, *left, marker="o", ms=3, label=f"{policy} over {blind}")
                cells = [f"{share:.0f} ± {width:.0f}" for share, width in left.T[1:]]
            gain = 1 - run(discipline, 0, policy).cost / run(discipline, 0, blind).cost
            rows.append([discipline, policy, blind, f"{gain:.1%}", *cells])
        axis.axhline(0, color="grey", linewidth=0.8)
        axis.set(title=f"{discipline.upper()} servers", xlabel="size_error", ylim=(-100, 110))
        axis.legend(fontsize="small")
    axes[0, 0].set_ylabel("share of the gain that is left (%)")
    study.figure("size_estimates", figure)
    header = ["servers", "policy", "against", "gain", *(f"% left at {e}" for e in ERRORS[1:])]
    study.table("surviving_gain", header, rows)
    study.table(
        "runs",
        ["servers", "size_error", "policy", "mean sojourn", "half width", "notes"],
        [[*key, r.cost, r.half_width, "; ".join(r.notes)] for key, r in runs.items()],
    )


def guardrails():
    sizes = {**SYSTEM["sizes"], "maximum": 1e6}
    system = qgym.make_system("dispatch", servers=10, speed=0.1, sizes=sizes, discipline="srpt")
    rows = []
    for base, figures in PUBLISHED.items():
        policies = {base: base, f"{base} with guardrails": {"name": "guardrails", "base": base}}
        for (label, policy), figure in zip(policies.items(), figures, strict=True):
            row = qgym.evaluate(system, policy, jobs=8 * JOBS, method="simulate")
            rows.append([label, figure, row.cost, row.half_width, "; ".join(row.notes)])
    study.table("guardrails", ["policy", "published", "ours", "half width", "notes"], rows)


estimates()
if not study.quick:
    guardrails()
