"""Qie, Jin and Yue's Figure 2, and what the optimum saves over their tuned threshold."""

from functools import partial

from _common import Study
from _sleep import frontier, measures, panels


def paper(spares: int, threshold: int, sleep_rate: float) -> dict[str, float]:
    modules = {"base_servers": 50 - spares, "spare_servers": spares}
    policy = {"name": "n_policy", "threshold": threshold}
    return measures("clustered_sleep", policy, sleep_rate=sleep_rate, **modules)


study = Study(__file__, __doc__)
study.table("measures", ["d = 10, N = 5, sleep rate 0.5", "value"], paper(10, 5, 0.5).items())
for name, cases in {
    "figure_2a": [(10, 5), (15, 5), (20, 5)],
    "figure_2b": [(10, 1), (10, 5), (10, 15)],
}.items():
    curves = {f"d = {d}, N = {n}": partial(paper, d, n) for d, n in cases}
    rates = [0.1 * k for k in range(1, 21)]
    panels(study, name, "sleep rate", rates, ["energy_saving", "mean_sojourn"], curves)
frontier(study, "clustered_sleep")
