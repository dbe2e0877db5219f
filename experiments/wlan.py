"""Figures 1 to 3 of Oh and Hwang: how far successive transmissions depend on each other."""

import math
from itertools import product

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym


def theory(system):
    return {p.metric: p.value for p in system.theory()}


study = Study(__file__, __doc__)
jobs, points = (5000, 5) if study.quick else (500_000, 30)
figure, axes = pyplot.subplots(2, 2, figsize=(11, 8), layout="constrained")
by_density, by_distance, by_nodes, success = axes.flat
rows = []
for alpha, window in product((3, 4), (63, 127)):
    link = qgym.make_system("wlan", path_loss=alpha, window=window)
    label = f"α = {alpha}, W = {window}"
    # The paper keeps to densities at which more than one transmission in ten succeeds.
    densest = link.density * math.log(0.1) / math.log(theory(link)["success_probability"])
    densities = np.linspace(0.01, min(densest, 0.15), points)
    curve = [theory(link.replace(density=d))["dependency_factor"] for d in densities]
    (line,) = by_density.plot(densities, curve, label=label)
    for density in densities[[points // 3, -1]]:
        plane = link.replace(density=density)
        disc = plane.replace(radius=60)
        found = disc.simulate(jobs, len(rows))
        by_density.errorbar(density, *found["dependency_factor"], fmt="o", color=line.get_color())
        for metric in ("success_probability", "dependency_factor"):
            exact = [theory(plane)[metric], theory(disc)[metric]]
            rows.append([label, float(density), metric, *exact, *found[metric]])
    distances = np.linspace(1, 20, points)
    values = [theory(link.replace(distance=d)) for d in distances]
    nodes = link.density * math.pi * distances**2
    by_distance.plot(distances, [v["dependency_factor"] for v in values])
    by_nodes.plot(nodes, [v["dependency_factor"] for v in values])
    success.plot(nodes, [v["success_probability"] for v in values])
factor, nearer = "dependency factor", "mean nodes nearer than the transmitter"
by_density.set(title="Fig. 1: simulated within 60 m", xlabel="nodes per m²", ylabel=factor)
by_distance.set(title="Fig. 2: 0.05 nodes per m²", xlabel="distance (m)", ylabel=factor)
by_nodes.set(title="Fig. 3", xlabel=nearer, ylabel=factor)
success.set(title="Fig. 3", xlabel=nearer, ylabel="success probability")
by_density.legend()
study.figure("dependency", figure)
header = ["case", "density", "metric", "plane", "60 m disc", "simulated on the disc", "half-width"]
study.table("dependency", header, rows)
