"""Boutoumi and Gharbi's Figures 3 to 8 and their claimed savings, and what the optimum saves."""

from functools import partial

from _common import Study
from _sleep import frontier, measures, panels


def paper(policy: str, rate: float, slow: float, threshold: int) -> dict[str, float]:
    # In Table 1 the power of slow sending ranges from 25 to 75 as its rate does from 0.25 to 0.75.
    parameters = {"arrival_rate": rate, "slow_rate": slow, "slow_power": 100 * slow}
    return measures("sensor_node", {"name": policy, "threshold": threshold}, **parameters)


def saving(rate: float, before: int, policy: str, after: int) -> float:
    old, new = paper("n_policy", rate, 0.5, before), paper(policy, rate, 0.5, after)
    return 100 * (1 - new["mean_power"] / old["mean_power"])


study = Study(__file__, __doc__)
study.table(
    "claimed_savings",
    ["percent of energy saved by", "printed", "ours"],
    [
        ["N = 5 over N = 1, at rate 0.25", 45.73, saving(0.25, 1, "n_policy", 5)],
        ["two thresholds, N = 7, at rate 0.25", 5.8, saving(0.25, 7, "two_thresholds", 7)],
        ["two thresholds, N = 8, at rate 0.5", 8.0, saving(0.5, 8, "two_thresholds", 8)],
    ],
)
rates, both = (0.25, 0.5, 0.75), ("n_policy", "two_thresholds")
figures = {
    "figures_3_and_4": (["mean_power"], [(p, r, 0.5) for r in (*rates, 1.0) for p in both]),
    "figures_5_and_6": (
        ["mean_sojourn", "loss_probability"],
        [(p, r, 0.25) for r in rates for p in both],
    ),
    "figures_7_and_8": (["mean_power", "mean_sojourn"], [(both[1], 0.5, slow) for slow in rates]),
}
for name, (metrics, cases) in figures.items():
    curves = {f"{p}, rate {r}, slow {slow}": partial(paper, p, r, slow) for p, r, slow in cases}
    panels(study, name, "threshold", range(2, 20), metrics, curves)
# Always on, the radio draws ten times the power and would flatten the plot.
tuned = [
    {"name": "n_policy", "threshold": "best"},
    {"name": "two_thresholds", "slow_at": "best", "threshold": "best"},
]
frontier(study, "sensor_node", policies=["optimal", "sleep_at_once", *tuned])
