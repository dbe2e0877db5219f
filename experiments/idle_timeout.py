"""Idle timers under bursts: each fixed timeout, and how far the baselines are from the bound."""

from _common import Study, get_half_width
from _sleep import frontier, grid
from matplotlib import pyplot

import qgym

study = Study(__file__, __doc__)
jobs = 100_000 if study.quick else 1_000_000
timeouts = grid(study, [2 ** (k / 2) for k in range(-10, 9)])
figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8))
for panel, arrivals in zip(axes, ["poisson", "markov_modulated"], strict=True):
    env = {"name": "idle_timeout", "arrivals": arrivals}
    rows = qgym.compare(env, jobs=jobs)
    metrics = ["mean_sojourn", "mean_power", "wakeup_rate"]
    study.table(
        arrivals,
        ["policy", "cost", "half-width", *metrics],
        ([row.policy, row.cost, row.half_width, *map(row.metrics.get, metrics)] for row in rows),
    )
    fixed = qgym.compare(env, [{"name": "fixed", "timeout": t} for t in timeouts], jobs=jobs)
    costs, widths = [row.cost for row in fixed], [get_half_width(row) for row in fixed]
    panel.errorbar(timeouts, costs, widths, label="fixed")
    for row, style in zip(rows[-3:], [":", "-.", "--"], strict=True):
        panel.axhline(row.cost, linestyle=style, color="grey", label=row.policy)
    panel.set(xscale="log", xlabel="timeout", ylabel="cost rate", title=arrivals)
axes[1].legend()
study.figure("fixed_timers", figure)
frontier(study, "idle_timeout", jobs=jobs)
