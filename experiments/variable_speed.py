"""Figures 3 to 5 of Gribaudo, Horváth, Manini and Telek: service that varies on two time scales."""

import math

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym

EVEN = {"time_per_work": 2.4848}
SPREAD = math.sqrt(3 / 5)
FIGURES = {
    "Fig. 3": {
        "base": {**EVEN, "volatility": 0},
        "small (fixed)": {**EVEN, "volatility": 0.98773},
        "small (variable)": EVEN,
        "large": {"volatility": 0},
        "small + large": {},
    },
    "Fig. 4": {
        f"stays of {1250 * k:g} and {800 * k:g} ms": {
            "switch_rates": [[0, 1 / (1250 * k)], [1 / (800 * k), 0]]
        }
        for k in (10, 1, 0.1, 0.01, 0.001)
    },
    "Fig. 5": {
        "deterministic": {},
        "Erlang-4": {"sizes": {"name": "erlang", "mean": 100, "phases": 4}},
        "exponential": {"sizes": {"name": "exponential", "mean": 100}},
        "hyperexponential": {
            "sizes": {
                "name": "hyperexponential",
                "rates": [0.01 / (1 + SPREAD), 0.01 / (1 - SPREAD)],
                "probabilities": [0.5, 0.5],
            }
        },
        "Pareto": {"sizes": {"name": "pareto", "shape": 1.25, "minimum": 20}},
    },
}

study = Study(__file__, __doc__)
jobs = 10_000 if study.quick else 300_000
service_times, sojourn_times = range(0, 601, 5), np.geomspace(100, 1e5, 61).round().astype(int)
thresholds = sorted({*service_times, *sojourn_times})
figure, axes = pyplot.subplots(3, 2, figsize=(12, 11), layout="constrained")
rows = []
for (left, right), (title, cases) in zip(axes, FIGURES.items(), strict=True):
    for case, parameters in cases.items():
        system = qgym.make_system("variable_speed", **parameters)
        found = system.replace(thresholds=thresholds).simulate(jobs, 0)
        left.plot(service_times, [1 - found[f"service_above_{t}"].value for t in service_times])
        shares = [1 - found[f"sojourn_above_{t}"].value for t in sojourn_times]
        right.semilogx(sojourn_times, shares, label=case)
        exact = next((p.value for p in system.theory() if p.metric == "mean_sojourn"), "")
        sojourn = found.get("mean_sojourn", ("", ""))
        rows.append([title, case, *found["mean_service"], *sojourn, exact])
    left.set(title=f"{title}a", xlabel="service time (ms)", ylabel="distribution function")
    right.set(title=f"{title}b", xlabel="sojourn time (ms)")
    right.legend()
study.figure("distributions", figure)
header = ["figure", "case", "mean service", "half-width", "mean sojourn", "half-width", "theory"]
study.table("means", header, rows)
