"""Tables 1 to 4 of Yarmand and Down's paper on tandem lines with flexible servers."""

from itertools import product

from _common import Study, get_half_width
from matplotlib import pyplot

import qgym

RATES = [(1, 1, 1), (2, 1, 1), (1, 2, 1), (1, 1, 2)]
SPLITS = [split for split in product([1, 2, 3], repeat=3) if sum(split) == 5]
# Each row's ways to staff the line, as (dedicated, flexibility, flexible), and its printed values.
TABLE_1 = {
    "5 dedicated": ([(s, "none", None) for s in SPLITS], [0.8873, 1.2812, 1.1186, 1.2888]),
    "6 dedicated": ([(2, "none", None)], [1.3314, 1.4779, 1.5597, 1.4785]),
    "3 dedicated, 2 adjacent": ([(1, "adjacent", 1)], [1.3606, 1.6355, 1.4974, 1.6027]),
    "3 dedicated, 2 full": ([(1, "full", 2)], [1.4600, 1.6407, 1.7252, 1.6435]),
    "5 full": ([(0, "full", 5)], [1.6667, 2.0, 2.0, 2.0]),
}
TABLE_2 = {
    4: (1.2420, 1.3438, 1.6001),
    5: (1.1939, 1.3434, 1.6520),
    8: (1.1192, 1.3514, 1.7286),
    15: (1.0610, 1.3561, 1.7868),
    30: (1.0282, 1.3585, 1.8213),
}
TABLE_3 = [
    (10, "none", None, 8.31077),
    ((9, 10, 9), "adjacent", 1, 8.63140),
    (9, "adjacent", 1, 8.39741),
    ((8, 9, 9), "adjacent", 2, 8.87239),
    ((9, 9, 8), "adjacent", 2, 8.86033),
    (8, "adjacent", 3, 9.14992),
    (8, "adjacent", 2, 8.35096),
    (7, "adjacent", 3, 8.22025),
    (7, "full", 6, 8.63805),
]
TABLE_4 = [
    (10, "none", None, 7.65041),
    (9, "adjacent", 1, 8.06876),
    (9, "full", 9, 8.81186),
    (8, "adjacent", 1, 7.19769),
    (8, "full", 9, 7.93998),
    (8, "adjacent", 2, 8.30885),
    (8, "full", 18, 9.26543),
    (7, "adjacent", 2, 7.41644),
    ((7, 7, 7, 7, 7, 8, 7, 8, 7, 8), "adjacent", 2, 7.61384),
    ((7, 7, 7, 8, 7, 8, 7, 8, 7, 8), "adjacent", 2, 7.69727),
    (7, "full", 18, 8.28586),
    (7, "adjacent", 3, 8.37838),
    (7, "full", 27, 9.36535),
    (6, "adjacent", 3, 7.47718),
    (6, "full", 27, 8.38774),
    (6, "adjacent", 4, 8.33007),
    (6, "full", 36, 9.45340),
    (5, "adjacent", 4, 7.39672),
    (5, "full", 36, 8.46073),
    (5, "adjacent", 5, 8.14238),
    (5, "full", 45, 9.36825),
    (4, "adjacent", 5, 7.17594),
    (4, "full", 45, 8.40664),
]
STAFFING = {"none": 2, "adjacent": 1, "full": 1}
BASELINES = ["clear_blocking", "avoid_starving", "admit_first"]

study = Study(__file__, __doc__)


def line(rates, dedicated, flexibility, flexible=None):
    servers = {"dedicated": dedicated, "flexibility": flexibility, "flexible": flexible}
    return qgym.make_system("tandem", service_rates=rates, **servers)


def simulated(system, printed):
    """The paper's policy for this line: printed, ours, its half-width, and the difference."""
    policy = "avoid_starving" if system.flexibility == "full" else "clear_blocking"
    jobs = 2000 if study.quick else 200_000
    row = qgym.evaluate(system, policy, method="simulate", jobs=jobs)
    return [printed, -row.cost, round(get_half_width(row), 4), f"{-row.cost / printed - 1:+.1%}"]


def solved(system):
    """The optimal throughput, and what it gains over the best baseline."""
    optimum, *baselines = qgym.compare(system, ["optimal", *BASELINES])
    return [-optimum.cost, f"{max(optimum.cost / min(b.cost for b in baselines) - 1, 0):.3%}"]


SIMULATED, SOLVED = ["printed", "ours", "±", "difference"], ["optimum", "gain over baselines"]
rows = [
    [name, rates, value, *max(solved(line(rates, *way)) for way in ways)]
    for name, (ways, printed) in TABLE_1.items()
    for rates, value in zip(RATES[: 1 if study.quick else None], printed, strict=False)
]
study.table("table_1", ["servers", "rates", "printed", *SOLVED], rows)

rows = []
for stations, printed in list(TABLE_2.items())[: 2 if study.quick else None]:
    for (flexibility, dedicated), value in zip(STAFFING.items(), printed, strict=True):
        system = line([1] * stations, dedicated, flexibility)
        exact = solved(system) if stations <= 5 else ["", ""]
        rows.append([stations, flexibility, *simulated(system, value), *exact])
study.table("table_2", ["stations", "flexibility", *SIMULATED, *SOLVED], rows)

figure, axes = pyplot.subplots()
for i, flexibility in enumerate(STAFFING):
    stations, _, printed, ours, *_ = zip(*rows[i::3], strict=True)
    axes.plot(stations, ours, f"C{i}.-", label=flexibility)
    axes.plot(stations, printed, f"C{i}x", label=f"{flexibility}, printed")
axes.set(xlabel="stations", ylabel="throughput")
axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
study.figure("table_2", figure)

for name, stations, table in [("table_3", 3, TABLE_3), ("table_4", 10, TABLE_4)]:
    rows = []
    for *servers, value in table[: 2 if study.quick else None]:
        system = line([1] * stations, *servers)
        exact = solved(system) if stations == 3 else []
        rows.append([*servers[:2], servers[2] or 0, *simulated(system, value), *exact])
    header = ["dedicated", "flexibility", "flexible", *SIMULATED, *SOLVED]
    study.table(name, header[: len(rows[0])], rows)
