"""Wu, Jin, Yue and Takahashi's Figures 1 and 2, and what the optimum saves over their strategy."""

from functools import partial

from _common import Study
from _sleep import frontier, measures, panels


def paper(sleep_rate: float, arrival_rate: float) -> dict[str, float]:
    rates = {"sleep_rate": sleep_rate, "arrival_rate": arrival_rate}
    found = measures("registration_sleep", "sleep_at_once", **rates)
    # As printed, (10) charges a switch at every expiry of a timer.
    return {**found, "saving_as_printed": (7 - 0.5 - 6 * sleep_rate) * found["mean_asleep"]}


study = Study(__file__, __doc__)
study.table("measures", ["arrival rate 1, sleep rate 0.5", "value"], paper(0.5, 1.0).items())
panels(
    study,
    "figures_1_and_2",
    "arrival rate",
    [0.2 * k for k in range(1, 10)],
    ["registered_sojourn", "energy_saving", "saving_as_printed"],
    {f"sleep rate {rate}": partial(paper, rate) for rate in (0.2, 0.5, 1.0)},
)
frontier(study, "registration_sleep")
