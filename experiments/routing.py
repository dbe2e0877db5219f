"""Figures 2 to 4 of Samúelsson and Hyytiä, "Applying Reinforcement Learning to Basic Routing
Problem", and how a constant learning rate tracks a load that changes.
"""

from typing import Any

import numpy as np
from _common import Study
from matplotlib import pyplot

import qgym

study = Study(__file__, __doc__)
# The paper's learner: sampled times, every state of the box in use, and no choice of checkpoint.
PAPER = {"smooth": False, "least_visits": 0, "keep": "last", "validation_jobs": 16, "gap": False}
SCHEDULES = {
    "α = 0.1": {"learning_rate": 0.1, "decay": 0},
    "α = exp(−10 t / t₂)": {"learning_rate": 1.0, "decay": 10},
}
SEEDS = range(1 if study.quick else 4)


def snapshots(env: dict[str, Any], count: int, stride: int, **settings: Any) -> list[Any]:
    """The policy after every `stride` events."""
    found: list[Any] = []
    qgym.train(
        env,
        "tabular",
        steps=count * stride,
        round_steps=stride,
        validations=count,
        callback=lambda steps, policy: found.append(policy),
        **{**PAPER, **settings},
    )
    return found


def squared_error(policy: Any, servers: int) -> float:
    """Against (4): each queue of the random split is an M/M/1 with arrival rate 1 / servers."""
    states, values = policy.arrays["states"], policy.arrays["values"]
    return np.mean((values - (states * (states + 1)).sum(axis=1) / (2 - 2 / servers)) ** 2)


def share_right(policy: Any, box: int) -> float:
    """The share of the learnt decisions that agree with JSQ, which is optimal here."""
    states = policy.arrays["states"]
    states = states[(states < box - 1).all(axis=1) & (np.ptp(states, axis=1) > 0)]
    return np.mean(states[np.arange(len(states)), policy.predict(states)[0]] == states.min(axis=1))


def learning(name: str, label: str, stride: int, **settings: Any) -> None:
    count, rows = (5 if study.quick else 40), []
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True)
    for panel, (servers, box) in zip(panels, [(2, 6), (3, 4)], strict=True):
        env = {"name": "routing", "service_rates": [1] * servers, "arrival_rate": 1}
        # Arrivals and departures each come at rate 1.
        times = np.arange(1, count + 1) * stride / 2
        for schedule, rates in SCHEDULES.items():
            runs = [
                snapshots(env, count, stride, seed=s, box=box, **rates, **settings) for s in SEEDS
            ]
            if settings["improve"]:
                curve = np.mean([[share_right(p, box) for p in run] for run in runs], axis=0)
            else:
                curve = np.mean([[squared_error(p, servers) for p in run] for run in runs], axis=0)
                panel.set_yscale("log")
            panel.plot(times, curve, label=schedule)
            rows.append([servers, schedule, float(curve[0]), float(curve[-1])])
        panel.set(title=f"{servers} servers", xlabel="time")
    panels[0].set_ylabel(label)
    panels[0].legend()
    study.figure(name, figure)
    study.table(name, ["servers", "learning rate", f"first {label}", f"last {label}"], rows)


def against_load() -> None:
    loads = [0.5] if study.quick else [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    systems = {
        "rates (3, 1)": ({"service_rates": [3, 1]}, "(1 − ρ) E[T]"),
        "running costs (0, 10)": (
            {"service_rates": [1, 1], "running_costs": [0, 10]},
            "(1 − ρ) E[C]",
        ),
    }
    names = ["random", "jsq", "sed", "tabular", "optimal"]
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for panel, (title, (parameters, label)) in zip(panels, systems.items(), strict=True):
        rows = []
        for load in loads:
            env = {"name": "routing", **parameters, "load": load}
            steps = 2**21 if study.quick else 2**23
            settings = {**PAPER, **SCHEDULES["α = exp(−10 t / t₂)"], "steps": steps, "box": 6}
            agent = qgym.train(env, "tabular", heuristic="sed", **settings).controller
            found = qgym.compare(env, {n: agent if n == "tabular" else n for n in names})
            values = [r.metrics["mean_sojourn"] if "T" in label else r.cost for r in found]
            saving = 1 - found[-1].cost / min(row.cost for row in found[:3])
            rows.append([load, *((1 - load) * value for value in values), f"{saving:.2%}"])
        for column, name in enumerate(names, 1):
            style = "k:" if name == "optimal" else ".-"
            panel.plot(loads, [row[column] for row in rows], style, label=name)
        panel.set(title=title, xlabel="load ρ", ylabel=label)
        table = f"figure_4{'a' if 'T' in label else 'b'}"
        study.table(table, ["load", *names, "optimum saves"], rows)
    panels[0].legend()
    study.figure("figure_4", figure)


def tracking() -> None:
    loads, each, rows = [0.3, 0.8, 0.3], 1 if study.quick else 10, []
    env = {"name": "routing", "service_rates": [1, 1], "running_costs": [0, 10]}
    for schedule, rates in {**SCHEDULES, "α = 0.003": {"learning_rate": 0.003, "decay": 0}}.items():
        settings = {"heuristic": "jsq", "box": 8, "forgetting": 0.9999, **rates}
        changes = [{"load": load} for load in loads]
        found = snapshots(
            {**env, "load": 0.3}, each * len(loads), 2**18, changes=changes, **settings
        )
        gaps = [
            qgym.compare({**env, "load": loads[i // each]}, ["optimal", policy])[1].gap
            for i, policy in enumerate(found)
        ]
        rows.append([schedule, *(f"{g:.2%}" for g in np.reshape(gaps, (-1, each)).mean(axis=1))])
    study.table("tracking", ["learning rate", *(f"gap at load {load}" for load in loads)], rows)


learning("figure_2", "squared error", 2**15, heuristic="random", improve=False)
learning("figure_3", "share right", 2**12, heuristic="jsq", improve=True)
against_load()
tracking()
