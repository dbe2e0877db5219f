"""Van Spilbeeck and Van Houdt's splits among server classes, by mean field and by simulation.

The figures follow the captions; where a caption leaves a parameter open, the title gives ours.
"""

from functools import cache

import numpy as np
from _common import Study, get_half_width
from matplotlib import pyplot

import qgym
from qgym.theory.mean_field import MeanField, hyperexponential
from qgym.workload import Erlang

# Table 1 (load, ratio of speeds, fast fraction, d, fast share, SCV), then Table 2's errors.
SERVERS = [40, 80, 160, 320, 640, 1280]
CASES = [
    (0.26754, 1.34, 0.6, 2, 0.1692, 0.25),
    (0.4116, 2.8116, 0.4, 3, 0.79378, 0.25),
    (0.29374, 1.3922, 0.7, 4, 0.47121, 0.5),
    (0.57975, 1.9541, 0.5, 5, 0.53563, 0.125),
    (0.18995, 1.3764, 0.3, 3, 0.43491, 0.125),
    (0.66992, 2.2192, 0.6, 3, 0.71812, 0.5),
    (0.65294, 2.0177, 0.4, 5, 0.57074, 4),
    (0.24765, 1.7567, 0.6, 2, 0.63567, 2),
    (0.75905, 1.6631, 0.3, 3, 0.38569, 8),
    (0.13251, 2.2569, 0.5, 4, 0.22224, 4),
    (0.78211, 2.9592, 0.6, 5, 0.95466, 2),
    (0.25638, 2.8824, 0.3, 5, 0.24434, 8),
]
ERRORS = [
    [1.321e-2, 6.439e-3, 3.225e-3, 1.601e-3, 8.157e-4, 4.197e-4],
    [5.484e-3, 2.646e-3, 1.285e-3, 6.338e-4, 3.003e-4, 1.477e-4],
    [2.229e-2, 1.060e-2, 5.277e-3, 2.709e-3, 1.429e-3, 8.141e-4],
    [2.290e-2, 1.078e-2, 5.239e-3, 2.587e-3, 1.290e-3, 6.288e-4],
    [7.873e-4, 3.566e-4, 1.819e-4, 9.046e-5, 3.764e-5, 1.935e-5],
    [3.038e-2, 1.415e-2, 6.720e-3, 3.109e-3, 1.387e-3, 5.081e-4],
    [5.163e-2, 2.260e-2, 1.114e-2, 5.248e-3, 2.691e-3, 1.332e-3],
    [3.935e-3, 1.535e-3, 9.654e-4, 3.784e-4, 2.082e-4, 1.151e-4],
    [9.580e-2, 4.394e-2, 1.937e-2, 9.372e-3, 5.681e-3, 2.372e-3],
    [8.466e-3, 3.486e-3, 2.000e-3, 9.152e-4, 5.060e-4, 2.400e-4],
    [1.631e-1, 7.475e-2, 3.594e-2, 1.807e-2, 1.012e-2, 6.137e-3],
    [1.630e-2, 8.366e-3, 3.983e-3, 2.280e-3, 1.166e-3, 4.118e-4],
]
SCVS = [0.25, 1, 2, 4, 8]

study = Study(__file__, __doc__)
jobs = 20_000 if study.quick else 4_000_000
loads = np.linspace(0.02, 0.98, 3 if study.quick else 49)


def sizes(scv, short_share=0.5):
    return Erlang(phases=round(1 / scv)) if scv <= 1 else hyperexponential(scv, short_share)


def field(load, d, scv, ratio=2, short_share=0.5):
    return MeanField(load=load, speeds=(ratio, 1), choices=d, sizes=sizes(scv, short_share))


best = cache(MeanField.optimal_split)


def least(model):
    return model.mean_sojourn(best(model))


def loss(model, split):
    return model.mean_sojourn(split) / least(model)


rows = []
for number, (case, errors) in enumerate(zip(CASES, ERRORS, strict=True), 1):
    load, ratio, fast, d, share, scv = case
    split = [share, 1 - share]
    model = MeanField(
        load=load, speeds=(ratio, 1), fractions=(fast, 1 - fast), choices=d, sizes=sizes(scv)
    )
    limit = model.mean_sojourn(split)
    for servers, printed in list(zip(SERVERS, errors, strict=True))[: 1 if study.quick else None]:
        env = {"name": "power_of_d", "servers": servers, **model.spec()}
        run = qgym.evaluate(env, {"name": "split", "shares": split}, jobs=jobs)
        error, width = run.cost / limit - 1, get_half_width(run) / limit
        rows.append([number, servers, limit, run.cost, error, width, printed])
header = ["case", "servers", "mean field", "simulated", "relative error", "95% +-", "printed"]
study.table("table_2", header, rows)


def worst(name, d):
    """The greatest loss of a simple split over the loads and SCVs from 1 to 8, in percent."""
    models = [field(load, d, scv) for load in loads for scv in SCVS[1:]]
    return 100 * max(loss(model, simple(name, model)) - 1 for model in models)


def simple(name, model):
    if name == "exponential":
        return best(model.replace(sizes=sizes(1)))
    return getattr(model, f"{name}_split")()


def mistuned(load, d, short_share):
    return loss(field(load, d, 8, 2, short_share), best(field(load, d, 8)))


SHORT_SHARES = [0.1, 0.2, 0.3, 0.4]
third = max(mistuned(x, d, f) for x in loads for d in (2, 5) for f in SHORT_SHARES)
study.table(
    "claims",
    ["quantity", "ours", "printed"],
    [
        ["fast share, load 0.8, d = 2", best(field(0.8, 2, 1))[0], 0.7024],
        ["fast share, load 0.8, d = 10", best(field(0.8, 10, 1))[0], 0.6982],
        ["% lost by random_within, d = 2", worst("random_within", 2), "up to 15"],
        ["% lost by random_within, d = 5", worst("random_within", 5), "up to 15"],
        ["% lost by exponential_split, d = 2", worst("exponential", 2), "up to 12"],
        ["% lost by exponential_split, d = 5", worst("exponential", 5), "below 5"],
        ["% lost by assuming f = 1/2", 100 * (third - 1), "below 2.5"],
    ],
)

rows = []
for scv in [1] if study.quick else [1, 8]:
    policies = ["proportional", "exponential_split", "optimal_split", "sed", "jsq"]
    policies.append({"name": "weighted", "offset": "best"})
    results = qgym.compare({"name": "power_of_d", "sizes": sizes(scv)}, policies, jobs=jobs)
    for row in results:
        rows.append(
            [scv, row.policy, row.cost, row.half_width, 100 - 100 * row.cost / results[2].cost]
        )
header = ["SCV", "policy", "mean sojourn", "95% +-", "% saved on the optimal split"]
study.table("forty_servers_at_load_0.8", header, rows)

# Each panel has a title, two axis labels, its points, and its curves by label.
panels = []


def panel(title, ylabel, name, values, height, xs=loads, xlabel="load"):
    panels.append(
        (title, xlabel, ylabel, xs, {f"{name}{v}": [height(x, v) for x in xs] for v in values})
    )


def nine_to_one(load, scheme):
    model = {"name": "power_of_d", "servers": 40 if study.quick else 200, "speeds": [9, 1]}
    if scheme == "optimal split, d = 4":
        return least(field(load, 4, 1, 9))
    return qgym.evaluate({**model, "load": load}, scheme.split(",")[0], jobs=jobs // 2).cost


def by_classes(count, scheme):
    name, scv = scheme.split(", SCV ")
    speeds = np.linspace(2, 1, count)
    model = MeanField(load=0.75, speeds=speeds, sizes=sizes(float(scv)))
    return loss(model, simple(name, model))


schemes = ["optimal split, d = 4", "sed, 2 + 2 samples", "jsq, 2 + 2 samples"]
panel("Fig. 1: speeds 9 to 1", "mean sojourn", "", schemes, nine_to_one, loads[:-2:5])
for d in (2, 10):
    panel(
        f"Fig. 2: d = {d}, SCV 4",
        "mean sojourn",
        "load ",
        [0.3, 0.5, 0.7, 0.8],
        lambda p, load, d=d: field(load, d, 4).mean_sojourn([p, 1 - p]),
        np.linspace(0.6, 0.82, 3 if study.quick else 45),
        "fast share",
    )
for d in (2,) if study.quick else (2, 5, 10, 20):
    panel(
        f"Fig. 3: d = {d}",
        "best fast share",
        "SCV ",
        SCVS,
        lambda x, c, d=d: best(field(x, d, c))[0],
    )
for d in () if study.quick else (2, 5):
    for title, ylabel, name, values, height in [
        (
            "4: SCV 8,",
            "best fast share",
            "f = ",
            SHORT_SHARES,
            lambda x, f, d=d: best(field(x, d, 8, 2, f))[0],
        ),
        ("6:", "least mean sojourn", "SCV ", SCVS, lambda x, c, d=d: least(field(x, d, c))),
        (
            "10: SCV 8,",
            "assuming f = 1/2 / optimal",
            "f = ",
            SHORT_SHARES,
            lambda x, f, d=d: mistuned(x, d, f),
        ),
    ]:
        panel(f"Fig. {title} d = {d}", ylabel, name, values, height)
    for number, name in [(7, "proportional"), (8, "random_within"), (9, "exponential")]:
        panel(
            f"Fig. {number}: d = {d}",
            f"{name} / optimal",
            "SCV ",
            SCVS,
            lambda x, c, d=d, name=name: loss(field(x, d, c), simple(name, field(x, d, c))),
        )
for d in () if study.quick else (10, 20):
    panel(
        f"Fig. 5: d = {d}, SCV 1",
        "best fast share",
        "speed ratio ",
        [1.5, 2, 4, 8],
        lambda x, ratio, d=d: best(field(x, d, 1, ratio))[0],
    )
schemes = [f"{name}, SCV {scv}" for name in ("proportional", "exponential") for scv in (0.25, 8)]
counts = range(2, 4 if study.quick else 11)
panel("Fig. 11: load 0.75, d = 2", "split / optimal", "", schemes, by_classes, counts, "classes")

panels.sort(key=lambda entry: int(entry[0][5:].partition(":")[0]))
lines = -(-len(panels) // 4)
figure, axes = pyplot.subplots(lines, 4, figsize=(17, 3.6 * lines))
figure.subplots_adjust(hspace=0.35, wspace=0.3)
for axis, (title, xlabel, ylabel, xs, curves) in zip(axes.flat, panels, strict=False):
    for label, heights in curves.items():
        axis.plot(xs, heights, label=label)
    axis.set(title=title, xlabel=xlabel, ylabel=ylabel)
    axis.legend(fontsize=8)
for axis in axes.flat[len(panels) :]:
    axis.remove()
study.figure("figures", figure)
