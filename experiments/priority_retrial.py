"""Devos, Walraevens and Bruneel's five figures, and what the optimum saves on their strategy."""

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym
from qgym.theory.retrial import PriorityQueue
from qgym.workload import Erlang, Exponential, Gamma

RETRIAL = Erlang(mean=2 / 3, phases=2)
LENGTHS, WAITS = ("mean_queue_0", "mean_orbit_1"), ("mean_wait_0", "mean_wait_1")
# For each figure: the load, the class whose mean service varies, the retrial time, the metrics.
FIGURES = [
    (0.7, 1, RETRIAL, LENGTHS),
    (0.7, 1, RETRIAL, WAITS),
    (0.7, 1, None, WAITS),
    (0.65, 0, RETRIAL, LENGTHS),
    (0.65, 0, RETRIAL, WAITS),
]


def section_6(load, urgent_share, varied, mean):
    means = np.where(np.arange(2) == varied, mean, 1.0)
    return {
        "arrival_rates": load * np.array([urgent_share, 1 - urgent_share]) / means,
        "services": [Exponential(mean=means[0]), Gamma(mean=means[1], scv=2)],
    }


def predicted(setting, retrial, metrics):
    try:
        queue = PriorityQueue(**setting, retrial=retrial)
    except ValueError:
        return np.nan, np.nan
    return queue.mean_waits if metrics == WAITS else (queue.mean_queue, queue.mean_orbit)


def simulated(setting, retrial, metrics, jobs):
    row = qgym.evaluate(
        {"name": "priority_retrial", **setting, "retrial": RETRIAL},
        "priority" if retrial else "no_orbit",
        jobs=jobs,
    )
    return [row.metrics[m] for m in metrics], [row.metric_half_widths[m] for m in metrics]


def figures(study):
    figure, axes = pyplot.subplots(2, 3, figsize=(14, 8), layout="constrained")
    means, jobs = np.linspace(0.2, 5, 20 if study.quick else 97), 20_000 if study.quick else 10**6
    for number, (load, varied, retrial, metrics) in enumerate(FIGURES):
        ax = axes.flat[number]
        for colour, share in [("C0", 0.25), ("C1", 0.5), ("C2", 0.75)]:
            curves = [predicted(section_6(load, share, varied, m), retrial, metrics) for m in means]
            ax.plot(means, np.array(curves)[:, 0], colour, linestyle="--")
            ax.plot(means, np.array(curves)[:, 1], colour, label=f"urgent share of load {share}")
            for mean in [2] if study.quick else [1.5, 3, 4.5]:
                setting = section_6(load, share, varied, mean)
                values, widths = simulated(setting, retrial, metrics, jobs)
                ax.errorbar([mean, mean], values, widths, fmt=".", color=colour)
        ax.set(title=f"Figure {number + 1}", xlabel=f"mean service of class {varied}")
        ax.set(ylabel="mean wait" if metrics == WAITS else "mean length")
        ax.set_ylim(0, 40 if metrics == WAITS else 10)
    axes.flat[-1].axis("off")
    axes.flat[-1].legend(
        *axes.flat[0].get_legend_handles_labels(),
        title="dashed: class 0; solid: class 1; dots: simulated",
        loc="center",
    )
    study.figure("figures_1_to_5", figure)


def means(study):
    system = qgym.make_system("priority_retrial", **section_6(0.7, 0.5, 1, 2))
    findings = qgym.analyze(system, jobs=100_000 if study.quick else 10**7)
    rows = [[f.policy, f.metric, f.source, f.theory, f.simulated, f.half_width] for f in findings]
    study.table("section_6", ["policy", "metric", "formula", "value", "simulated", "+-"], rows)


def savings(study):
    cases = {
        "default": {},
        "dearer queue": {"queue_costs": [8, 6]},
        "slower retrials": {"retrial": {"name": "erlang", "mean": 1.2, "phases": 2}},
        "SCV 2 in class 1": {"services": [{"mean": 1}, {"mean": 2, "scv": 2}]},
    }
    rows = []
    for label, case in {"half the load": {"arrival_rates": [0.175, 0.0875]}, **cases}.items():
        results = qgym.compare({"name": "priority_retrial", **case}, solver={"tolerance": 1e-5})
        cost = {row.policy: row.cost for row in results}
        costs = [cost[name] for name in ("optimal", "priority", "threshold", "no_orbit")]
        saved = [100 * (1 - costs[0] / other) for other in (costs[1], min(costs[1:]))]
        rows.append([label, results[0].kind, *costs, *saved])
        if study.quick:
            break
    header = ["case", "kind", "optimal", "priority", "threshold", "no_orbit"]
    study.table("savings", [*header, "saving on the paper's %", "on the best %"], rows)


if __name__ == "__main__":
    study = Study(__file__, __doc__)
    means(study)
    figures(study)
    savings(study)
