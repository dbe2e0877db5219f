"""Zhao and Yue, "Cognitive Radio Networks with Non-Ideal Spectrum Sensing and Multiple Classes of
Secondary Users": Figures 1 and 2, and what a better rule saves.

The paper plots its results and prints no values, so its statements stand beside ours.
"""

import numpy as np
from _common import Study, get_half_width
from matplotlib import pyplot

import qgym

DELAY, INTERRUPTIONS = "mean_sojourn", "interruption_rate"


def measure(metric, **parameters):
    env = {"name": "spectrum_sensing", **parameters}
    return qgym.evaluate(env, "sensing").metrics[metric]


def curves(study, name, metric, across, settings):
    points = np.linspace(0, 0.3, 3 if study.quick else 13).round(4).tolist()
    labels = [", ".join(f"{key} {value}" for key, value in s.items()) for s in settings]
    values = [[measure(metric, **{across: x}, **s) for s in settings] for x in points]
    study.table(name, [across, *labels], [[x, *v] for x, v in zip(points, values, strict=True)])
    figure, axis = pyplot.subplots(figsize=(7, 4.5))
    axis.plot(points, values, ".-", label=labels)
    axis.set(xlabel=across, ylabel=metric)
    axis.legend(fontsize="small")
    study.figure(name, figure)


def statements(study):
    claims = [
        ("more primary packets raise", INTERRUPTIONS, "primary_arrival_rate"),
        ("more false alarms raise", INTERRUPTIONS, "false_alarm"),
        ("more missed detections lower", INTERRUPTIONS, "missed_detection"),
        ("more false alarms raise", DELAY, "false_alarm"),
        ("more missed detections lower", DELAY, "missed_detection"),
        ("more urgent packets raise", DELAY, "urgent_arrival_rate"),
    ]
    rows = [
        [f"{claim} {metric}", measure(metric), measure(metric, **{parameter: 0.2})]
        for claim, metric, parameter in claims
    ]
    study.table("statements", ["the paper", "ours at 0.1", "at 0.2"], rows)


def savings(study):
    rows = []
    for cost in [100] if study.quick else [5, 20, 100, 500]:
        env = {"name": "spectrum_sensing", "collision_cost": cost}
        bound, *rules = qgym.compare(env, jobs=10_000 if study.quick else 400_000)
        cells = [
            f"{r.cost:.4g}" + ("" if r.exact else f" ± {get_half_width(r):.1g}") for r in rules
        ]
        saving = 1 - bound.cost / min(rule.cost for rule in rules)
        rows.append([cost, *cells, bound.cost, f"{saving:.1%}"])
    names = [rule.policy for rule in rules]
    study.table("costs", ["collision cost", *names, "bound", "the optimum saves at most"], rows)


def main():
    study = Study(__file__, __doc__)
    errors = [(0, 0), (0.1, 0.1), (0.2, 0.1), (0.1, 0.2)]
    settings = [{"false_alarm": alarm, "missed_detection": miss} for alarm, miss in errors]
    curves(study, "figure_1", INTERRUPTIONS, "primary_arrival_rate", settings)
    pairs = [(miss, rate) for rate in (0.1, 0.2) for miss in (0.1, 0.2)]
    settings = [{"missed_detection": miss, "urgent_arrival_rate": rate} for miss, rate in pairs]
    curves(study, "figure_2", DELAY, "false_alarm", settings)
    statements(study)
    savings(study)


if __name__ == "__main__":
    main()
