"""The grid optimum of `dispatch` on four and five identical FIFO servers, at load 0.9.

Each grid's policy is simulated on the true system. Least work left meets the same jobs, and its
mean is that of M/M/K, so it serves as a control variate.
"""

import numpy as np
from _common import Study
from scipy import stats

import qgym
from qgym.theory.erlang import erlang_c

study = Study(__file__, __doc__)
LOAD, JOBS = (0.5, 64_000) if study.quick else (0.9, 6_400_000)
# For each number of servers, the steps from coarse to fine.
STEPS = {4: [1, 1 / 2]} if study.quick else {4: [1, 1 / 2, 1 / 3], 5: [2 / 3, 1 / 2]}
RIVALS = [] if study.quick else ["fpi_sita", {"name": "card", "threshold": "best"}]


def controlled(row: qgym.Result, lwl: qgym.Result, exact: float) -> tuple[float, float]:
    """The cost and its 95% half-width, by regression on the error of least work left."""
    line = stats.linregress(np.subtract(lwl.replicates, exact), row.replicates)
    return line.intercept, stats.t.ppf(0.975, len(row.replicates) - 2) * line.intercept_stderr


grids, policies = [], []
for servers, steps in STEPS.items():
    env = {"name": "dispatch", "servers": servers, "load": LOAD}
    exact = 1 + float(erlang_c(servers, servers * LOAD)) / (servers * (1 - LOAD))
    optima = [{"name": "optimal", "step": step} for step in steps]
    rows = qgym.compare(env, [*optima, *RIVALS, "lwl"], jobs=JOBS, replications=32)
    finest, lwl = rows[len(steps) - 1], rows[-1]
    for step, row in zip(steps, rows, strict=False):
        solved = [row.details[key] for key in ("states", "sweeps", "grid_upper")]
        losses = np.subtract(row.replicates, finest.replicates)
        loss = losses.mean(), stats.t.ppf(0.975, len(losses) - 1) * stats.sem(losses)
        grids.append([servers, step, *solved, *controlled(row, lwl, exact), *loss])
    policies.append([servers, "lwl", exact, 0.0])
    for row in [*rows[len(steps) : -1], finest]:
        policies.append([servers, row.policy.partition("(")[0], *controlled(row, lwl, exact)])
    # Richardson's extrapolation, for an error in the square of the step.
    coarse, fine = (row.details["grid_upper"] for row in rows[len(steps) - 2 : len(steps)])
    limit = fine - (coarse - fine) / ((steps[-2] / steps[-1]) ** 2 - 1)
    policies.append([servers, "the grid problem at step 0", limit, ""])

columns = ["servers", "step", "states", "sweeps", "grid problem", "its policy", "half-width"]
study.table("grids", [*columns, "over the finest", "paired half-width"], grids)
study.table("policies", ["servers", "policy", "cost", "half-width"], policies)
