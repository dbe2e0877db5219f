"""Saffer, Telek and Horváth, "Fluid Polling System with Markov Modulated Load and Gated
Discipline": its relations against simulation, and what choosing the next station saves.

The paper has no numerical example, and no optimum is known.
"""

import numpy as np
from _common import Study, get_half_width
from matplotlib import pyplot

import qgym

POLLING = {"name": "fluid_polling"}


def relations(study, jobs):
    findings = qgym.analyze(POLLING, jobs=jobs)
    rows = [[f.metric, f.source, f.theory, f.simulated, f.half_width] for f in findings]
    study.table("relations", ["metric", "equation", "theory", "simulated", "half-width"], rows)


def truncation(study, jobs):
    """The moments of (21) settle only while phases are long beside a visit."""
    rows = []
    for rate in [0.05] if study.quick else [0.01, 0.05, 0.1, 0.2, 0.4, 1.0, 5.0]:
        parameters = {"generator": [[-rate, rate], [rate, -rate]]}
        system = qgym.make_system("fluid_polling", **parameters)
        theory = {prediction.metric: prediction.value for prediction in system.theory()}
        row = qgym.evaluate(system, "cyclic", jobs=jobs)
        rows.append([rate, theory.get("cost", "does not settle"), row.cost, row.half_width])
    study.table("truncation", ["phase rate", "(21) and (47)", "simulated", "half-width"], rows)


def rules(study, jobs):
    loads = [0.6] if study.quick else [0.3, 0.45, 0.6, 0.75, 0.85]
    results = [qgym.compare({**POLLING, "service_rates": 0.6 / load}, jobs=jobs) for load in loads]
    names = [result.policy for result in results[0]]
    costs = np.array([[result.cost for result in row] for row in results])
    rows = [
        [
            load,
            *(f"{r.cost:.4g} ± {get_half_width(r):.1g}" for r in row),
            f"{1 - min(c) / c[0]:.1%}",
        ]
        for load, row, c in zip(loads, results, costs, strict=True)
    ]
    study.table("rules", ["load", *names, "the best saves on cyclic"], rows)
    figure, axis = pyplot.subplots(figsize=(6, 4))
    axis.plot(loads, costs, ".-", label=names)
    axis.set(xlabel="load", ylabel="mean fluid level")
    axis.legend()
    study.figure("rules", figure)


def main():
    study = Study(__file__, __doc__)
    jobs = 100_000 if study.quick else 4_000_000
    relations(study, jobs)
    truncation(study, jobs)
    rules(study, jobs)


if __name__ == "__main__":
    main()
