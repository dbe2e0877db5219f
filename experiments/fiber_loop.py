"""Van Hautegem, Pinto, Bruneel and Rogiest, "Analysis of VAS, WAS and XAS Scheduling Algorithms
for Fiber-Loop Optical Buffers": Tables 1 to 4 and Figures 3 to 5.

The paper simulates 10,000,000 packets a cell, so most of the noise is ours. No optimum is known.
"""

import itertools
import warnings

import numpy as np
from _common import Study, get_half_width
from matplotlib import pyplot

import qgym

PACKETS = 600_000
LIMITS = [4, 8, 16, None]
LOADS = [0.6, 0.7, 0.8, 0.9]
TABLE_1 = {0.6: 1.1, 0.65: 2.4, 0.7: 4.2, 0.75: 7.3, 0.8: 9.6, 0.85: 13.7, 0.9: 17.2, 0.95: 18.1}
# In percent. A row for each limit on recirculations; within it by load, and then by loops.
PRINTED = {
    "VAS loss": """
        10.3 8.8 8.8 8.8  15.7 13.3 13.2 13.2  21.2 18.2 18.0 18.0  26.5 23.0 22.6 22.6
        7.2 3.6 3.4 3.4  12.6 7.6 6.8 6.8  18.7 12.7 11.2 11.3  24.6 18.4 16.2 16.1
        6.6 1.5 0.7 0.7  12.0 4.8 2.5 2.4  18.1 10.3 6.1 5.8  24.1 16.7 11.3 10.5
        6.6 1.2 0.0 0.0  12.0 4.3 0.4 0.0  18.0 9.8 3.1 0.0  24.1 16.4 9.2 0.0""",
    "WAS count": """
        17.3 27.3 27.7 27.4  11.3 21.4 22.0 21.9  7.5 17.7 18.7 18.6  5.2 15.0 16.6 16.5
        7.0 23.5 23.4 23.7  4.3 16.6 18.2 18.1  2.5 12.6 15.8 15.9  1.3 9.8 15.6 15.7
        4.1 13.7 -0.7 -1.3  1.7 6.4 -1.6 -3.6  0.5 1.6 2.3 -0.3  -0.6 0.3 6.7 5.5
        3.8 21.2 53.6 nan  1.8 4.8 3.4 nan  0.2 -4.4 -39.2 nan  -0.6 -6.9 -32.7 nan""",
    "WAS size": """
        8.8 8.8 8.9 8.4  3.4 1.3 1.2 0.8  0.5 -3.2 -3.7 -3.8  -1.2 -5.6 -6.8 -6.8
        3.4 -3.1 -8.5 -8.1  0.8 -10.1 -16.7 -16.6  -0.8 -11.7 -20.7 -20.6  -1.9 -11.9 -21.5 -21.5
        3.9 -5.0 -59.8 -61.3  1.2 -10.1 -59.7 -63.4  0.0 -12.2 -51.3 -58.6  -1.2 -11.3 -40.4 -49.5
        3.6 21.5 53.0 nan  1.8 4.9 3.3 nan  0.3 -4.4 -39.0 nan  -0.6 -6.8 -32.6 nan""",
    # The first row is printed a cell short.
    "XAS count": """
        9.9 15.9 16.2 16.3  4.6 8.3 8.7 8.7  1.2 3.2 3.6 nan  -0.6 -0.1 0.1 0.2
        -0.9 10.1 12.4 12.1  -1.0 3.4 5.1 5.5  -1.2 -0.6 -0.2 0.2  -1.6 -2.8 -3.6 -3.4
        -3.3 -3.9 0.7 0.7  -2.0 -0.7 1.3 0.7  -1.1 0.2 -2.0 -2.5  -0.8 -0.1 -4.3 -6.2
        -3.8 -4.3 -9.3 nan  -1.8 2.0 7.6 nan  -1.1 3.3 13.4 nan  -0.5 3.2 10.5 nan""",
    "XAS size": """
        17.5 30.1 30.6 30.6  11.4 22.3 23.2 23.0  7.1 16.2 17.3 17.4  4.6 11.8 13.0 13.2
        2.9 31.6 37.9 37.6  2.5 22.0 29.7 30.1  2.1 15.0 22.5 23.0  1.3 10.1 16.9 17.4
        -3.1 8.3 41.0 40.9  -1.8 8.5 35.5 36.7  -0.7 7.8 26.3 29.4  -0.4 5.9 18.2 21.8
        -3.8 -4.3 -13.9 nan  -1.9 2.0 8.0 nan  -1.1 3.2 13.4 nan  -0.5 3.3 10.5 nan""",
}


def reduction(vas, other):
    """The percentage by which `other` undercuts VAS, and its paired 95% half-width."""
    ratio = other.cost / vas.cost
    errors = np.array(other.replicates) - ratio * np.array(vas.replicates)
    # Student's quantile for the 16 replications.
    return 100 * (1 - ratio), 100 * 2.131 * errors.std(ddof=1) / 4 / vas.cost


def delays(study):
    rows, curves = [], {"vas": {}, "was": {}, "xas": {}}
    for load in [0.7] if study.quick else TABLE_1:
        env = {"name": "fiber_loop", "load": load, "recirculations": None}
        # Under WAS the buffer grows so long that the highest loads take too much time.
        names = ["vas", "xas", "was"] if load < 0.8 else ["vas", "xas"]
        results = qgym.compare(env, names, jobs=50_000 if study.quick else PACKETS)
        for result in results:
            curves[result.policy][load] = result.cost
        vas, xas = results[:2]
        cut, width = reduction(vas, xas)
        short = " (short run)" * bool(vas.notes or xas.notes)
        rows.append([load, vas.cost, xas.cost, f"{cut:.1f} ± {width:.1f}{short}", TABLE_1[load]])
    study.table("table_1", ["load", "VAS delay", "XAS delay", "reduction, %", "printed"], rows)
    figure, axis = pyplot.subplots(figsize=(6, 4))
    for name, curve in curves.items():
        axis.semilogy(list(curve), list(curve.values()), ".-", label=name.upper())
    axis.set(xlabel="load", ylabel="mean delay")
    axis.legend()
    study.figure("figure_3", figure)


def losses(study):
    """Ours and their half-widths, by column of PRINTED and by cell."""
    cells = list(itertools.product(LIMITS, LOADS, LIMITS))
    ours, widths = np.full((2, len(PRINTED), len(cells)), np.nan)
    for n, (passes, load, loops) in enumerate(cells):
        if (passes, loops) == (None, None) or (study.quick and n % 9):
            continue
        env = {"name": "fiber_loop", "load": load, "loops": loops, "recirculations": passes}
        jobs = 50_000 if study.quick else PACKETS
        vas, *others = qgym.compare(env, ["vas", "was", "xas"], jobs=jobs)
        if vas.cost == 0:
            continue
        found = [(100 * vas.cost, 100 * get_half_width(vas))]
        for other in others:
            sizes = [row.metrics["lost_size_fraction"] for row in (vas, other)]
            spreads = [get_half_width(row, "lost_size_fraction") for row in (vas, other)]
            # Metrics have no paired interval, so this one is on the wide side.
            ratio = sizes[1] / sizes[0]
            width = np.hypot(ratio * spreads[0], spreads[1]) / sizes[0]
            found += [reduction(vas, other), (100 * (1 - ratio), 100 * width)]
        ours[:, n], widths[:, n] = np.transpose(found)
    return cells, ours, widths


def tables(study, cells, ours, widths):
    printed = np.array([text.split() for text in PRINTED.values()], float)
    rows = []
    for n in np.flatnonzero(np.isfinite(ours[0])):
        columns = zip(ours[:, n], widths[:, n], printed[:, n], strict=True)
        texts = [f"{x:.1f} ± {width:.1f} ({theirs})" for x, width, theirs in columns]
        rows.append([*(limit or "∞" for limit in cells[n]), *texts])
    study.table("tables_2_to_4", ["passes", "load", "loops", *PRINTED], rows)
    print("In percent: the loss of VAS, and reductions from it. Printed values are in brackets.")
    # Rounding accounts for 0.05. Reductions of a loss printed as 0.0 are noise.
    distances = np.abs(ours - printed)
    distances[1:, printed[0] == 0] = np.nan
    misses = (distances - 0.05) / widths
    rows = [
        [name, int(np.isfinite(m).sum()), int((m <= 1).sum()), np.nanmax(m), np.nanmedian(d)]
        for name, m, d in zip(PRINTED, misses, distances, strict=True)
    ]
    header = ["", "cells", "in our 95% interval", "worst, in half-widths", "median distance"]
    study.table("agreement", header, rows)


def differences(study, ours):
    figures = [("figure_4", 1, "loss that WAS saves"), ("figure_5", 4, "lost size that XAS saves")]
    for name, column, label in figures:
        gains = (ours[0] * ours[column] / 100).reshape(4, 4, 4)
        figure, axes = pyplot.subplots(1, 4, figsize=(12, 3), sharey=True)
        for axis, passes, gain in zip(axes, LIMITS, gains, strict=True):
            axis.plot(LOADS, gain, ".-", label=[f"{loops or '∞'} loops" for loops in LIMITS])
            axis.set(title=f"{passes or '∞'} recirculations", xlabel="load")
        axes[0].set(ylabel=f"{label}, in points")
        axes[-1].legend()
        study.figure(name, figure)


def main():
    study = Study(__file__, __doc__)
    # Table 1 marks the runs that are too short.
    warnings.simplefilter("ignore", qgym.ShortRunWarning)
    delays(study)
    cells, ours, widths = losses(study)
    tables(study, cells, ours, widths)
    differences(study, ours)


if __name__ == "__main__":
    main()
