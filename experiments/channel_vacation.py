"""Wang, Ma, Yue and Takahashi's Table 1 and Figures 2 to 4, and what the optimum saves."""

import math
from collections import defaultdict
from functools import partial

from _common import Study
from _sleep import frontier, grid, measures, panels

PRINTED = {
    3: [0.4900, 0.4983, 0.5052, 0.5109, 0.5156],
    4: [0.4678, 0.4793, 0.4891, 0.4975, 0.5046],
    5: [0.4594, 0.4731, 0.4852, 0.4957, 0.5049],
}


def paper(channels: int, arrival: float, service: float) -> dict[str, float]:
    """The paper's strategy for these rates of primary users; not a number where it is unstable."""
    rates = {"primary_arrival_rate": arrival, "primary_rate": service}
    try:
        found = measures("channel_vacation", "sleep_at_once", channels=channels, **rates)
    except ValueError as refusal:
        if "unstable" not in str(refusal):
            raise
        return defaultdict(lambda: math.nan)
    return {
        **found,
        "its_formula": found["mean_secondary"] / 3 + found["mean_primary"] / service,
        "non_empty_period": (1 / found["empty_fraction"] - 1) / (6 + arrival),
    }


study = Study(__file__, __doc__)
table = []
for channels, printed in PRINTED.items():
    for arrival in grid(study, range(6, 11)):
        found = paper(channels, arrival, 6)
        ours = [found["its_formula"], found["non_empty_period"]]
        ours_or_not = [x if math.isfinite(x) else "unstable" for x in ours]
        table.append([channels, arrival, printed[int(arrival) - 6], *ours_or_not])
header = ["channels", "primary arrival rate", "printed", "its formula", "non-empty period"]
study.table("table_1", header, table)
panels(
    study,
    "figures_2_and_3",
    "primary service rate",
    range(6, 16),
    ["mean_secondary", "utilisation"],
    {f"c = {c}": partial(paper, c, 10) for c in (4, 5, 6)},
)
panels(
    study,
    "figure_4",
    "primary arrival rate",
    range(2, 11),
    ["loss_probability"],
    {f"c = {c}": partial(paper, c, service=8) for c in PRINTED},
)
frontier(study, "channel_vacation")
