"""Jin, Wang and Yue's Figures 2 and 3, and what the optimum saves over their tuned N-policy."""

from functools import partial

from _common import Study
from _sleep import frontier, measures, panels


def paper(arrival_rate: float, threshold: int, sleep_rate: float) -> dict[str, float]:
    policy = {"name": "n_policy", "threshold": threshold}
    found = measures("sleep_timer", policy, arrival_rate=arrival_rate, sleep_rate=sleep_rate)
    # As printed, (9) also charges a switch at the levels 1 to N - 1, which wake nothing.
    below = (threshold - 1) * found["wakeup_rate"] / arrival_rate
    return {**found, "saving_as_printed": found["energy_saving"] - 12 * sleep_rate * below}


study = Study(__file__, __doc__)
metrics = ["mean_sojourn", "sleep_fraction", "energy_saving", "saving_as_printed"]
study.table(
    "measures",
    ["arrival rate", "threshold", "sleep rate", *metrics],
    ([*point, *map(paper(*point).get, metrics)] for point in [(0.4, 5, 0.5), (0.7, 25, 1.0)]),
)
for rate in [0.4] if study.quick else [0.4, 0.7]:
    panels(
        study,
        f"figures_2_and_3_at_{rate}",
        "sleep rate",
        [0.1 * k for k in range(1, 21)],
        ["mean_sojourn", "energy_saving", "saving_as_printed"],
        {f"N = {n}": partial(paper, rate, n) for n in (5, 15, 25)},
    )
frontier(study, "sleep_timer")
if not study.quick:
    frontier(study, {"name": "sleep_timer", "preemptive": False}, "frontier_without_preemption")
