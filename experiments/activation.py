"""Nobel's tables of costs and strategies, and what the optimum saves over tuned staffing rules."""

from itertools import product

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym

SCVS = [0.6, 0.8, 1, 2, 4, 8]
# Tables 1 and 2 by (holding cost, retrial rate): the minimal costs, then the heuristic's.
PRINTED = {
    (10, 0.25): (
        [228.53, 229.03, 229.53, 231.76, 234.61, 234.55],
        [228.53, 229.03, 229.53, 231.81, 235.15, 239.44],
    ),
    (10, 0.5): (
        [216.13, 217.18, 218.14, 221.87, 225.43, 226.36],
        [216.16, 217.19, 218.14, 222.00, 226.73, 231.20],
    ),
    (10, 1): (
        [207.94, 209.05, 210.08, 214.34, 218.90, 220.38],
        [207.96, 209.05, 210.08, 214.44, 220.06, 226.17],
    ),
    (10, 2): (
        [203.63, 204.71, 205.72, 210.02, 214.94, 216.32],
        [203.66, 204.71, 205.72, 210.12, 215.84, 222.98],
    ),
    (10, 4): (
        [200.72, 202.35, 203.38, 207.62, 212.65, 213.72],
        [200.74, 202.36, 203.38, 207.69, 214.24, 220.36],
    ),
    (1, 0.25): (
        [192.15, 193.24, 194.22, 197.97, 201.89, 203.98],
        [192.19, 193.26, 194.22, 198.20, 202.72, 205.43],
    ),
    (1, 0.5): (
        [184.09, 185.37, 186.55, 191.14, 196.16, 199.01],
        [184.13, 185.40, 186.55, 191.40, 196.80, 200.73],
    ),
    (1, 1): (
        [179.61, 180.87, 182.05, 186.94, 192.56, 195.57],
        [179.64, 180.87, 182.05, 187.11, 193.08, 197.30],
    ),
    (1, 2): (
        [177.36, 178.53, 179.67, 184.56, 190.43, 193.36],
        [177.38, 178.54, 179.67, 184.69, 190.90, 195.31],
    ),
    (1, 4): (
        [176.05, 177.33, 178.42, 183.25, 189.15, 192.02],
        [176.12, 177.33, 178.42, 183.37, 189.82, 193.98],
    ),
}
LIMIT = 20
# Values of the observation's `event`.
ARRIVAL, DEPARTURE = 1, 3
STAFFING = [
    {"name": "fixed", "servers": "best"},
    {"name": "hysteresis", "servers": "best", "upper": "best", "lower": "best"},
    {"name": "staircase", "servers": "best", "step": "best"},
]


def system(holding_cost, retrial_rate, scv, **more):
    cell = {"holding_cost": holding_cost, "retrial_rate": retrial_rate, "service_scv": scv}
    return qgym.make_system("activation", **cell, **more)


def costs(study):
    rows = []
    cells = [((10, 1), 1), ((1, 4), 8)] if study.quick else product(PRINTED, SCVS)
    for key, scv in cells:
        policies = ["optimal", "majority_tabulated", "majority"]
        best, tabulated, described = (r.cost for r in qgym.compare(system(*key, scv), policies))
        minimal, heuristic = (row[SCVS.index(scv)] for row in PRINTED[key])
        rows.append([*key, scv, minimal, best, heuristic, tabulated, described])
    header = ["h", "retrial rate", "SCV", "printed minimum", "optimal", "printed heuristic"]
    study.table("tables_1_and_2", [*header, "majority_tabulated", "majority"], rows)
    errors = np.abs([(row[3] - row[4], row[5] - row[6]) for row in rows])
    print(f"{(errors <= 0.02).sum()} of {errors.size} within 0.02; at most {errors.max():.4f} off")


def savings(study):
    rows = []
    cells = [
        (10, 1, 1, LIMIT),
        (1, 4, 1, LIMIT),
        (10, 1, 1, 200),
        (1, 4, 1, 200),
        (10, 1, 8, LIMIT),
    ]
    for *cell, limit in cells[: 1 if study.quick else None]:
        best, *tuned = qgym.compare(system(*cell, max_orbit=limit), ["optimal", *STAFFING])
        rules = [row.cost for row in tuned]
        saving = round(100 * (1 - best.cost / min(rules)), 3)
        rows.append([*cell, limit, best.kind, best.cost, *rules, saving, best.metrics["loss_rate"]])
    header = ["h", "retrial rate", "SCV", "max_orbit", "kind", "optimal"]
    header += [rule["name"] for rule in STAFFING]
    study.table("savings", [*header, "saving %", "loss rate"], rows)


def switches(policy, event):
    """By active servers and orbit: 1 to switch, 0 to leave, and NaN where there is no choice."""
    grid = np.full((LIMIT + 1, LIMIT + 1), np.nan)
    for active, orbit in np.ndindex(grid.shape):
        # As in the paper, a departure leaves half of the active servers idle, rounded down.
        idle = active // 2 if event == DEPARTURE else 0
        if idle or (event == ARRIVAL and max(active, orbit) < LIMIT):
            grid[active, orbit] = policy.predict([idle, active - idle, orbit, event])[0]
    return grid


def strategies(study):
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 9), sharex=True, sharey=True)
    titles = iter(["3: activate", "4: shut down", "5: activate", "6: shut down"])
    for row, scv in zip(axes, [1, 8], strict=True):
        policy = qgym.make_policy("majority_tabulated", system(1, 4, scv))
        for ax, event in zip(row, [ARRIVAL, DEPARTURE], strict=True):
            ax.imshow(switches(policy, event), cmap="Blues", vmin=-0.2, vmax=1.2)
            ticks = range(0, LIMIT + 1, 5)
            ax.set(title=f"Table {next(titles)}, SCV {scv}", xticks=ticks, yticks=ticks)
    figure.supxlabel("customers in orbit (dark: switch; light: leave; white: no choice)", y=0.04)
    figure.supylabel("active servers", x=0.05)
    study.figure("tables_3_to_6", figure)


if __name__ == "__main__":
    study = Study(__file__, __doc__)
    costs(study)
    strategies(study)
    savings(study)
