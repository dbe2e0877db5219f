"""An entry's stored runs as a matrix of gaps, and the figures that sum it up."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qgym.api.benchmark import statistics
from qgym.api.benchmark.kinds_of_help import level_of
from qgym.api.benchmark.statistics import Interval

THRESHOLDS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


class Standing:
    """`gaps` has a row for each of `tasks`, and a column for each seed that has run on them all."""

    def __init__(self, document: dict[str, Any]) -> None:
        self.document, entry = document, document["entry"]
        self.label: str = entry["label"]
        self.suite = suite_of(document)
        self.tasks = {task["name"]: task for task in document["tasks"]}
        found = {(run["task"], run["seed"]): run for run in document["runs"]}
        self.seeds = [s for s in document["seeds"] if all((t, s) in found for t in self.tasks)]
        if not (self.seeds and self.tasks):
            raise ValueError(f"no seed of '{self.label}' has run on every task yet")
        self.runs = [found[task, seed] for task in self.tasks for seed in self.seeds]
        gaps = [math.inf if run["gap"] is None else run["gap"] for run in self.runs]
        self.gaps = np.array(gaps, float).reshape(len(self.tasks), -1)
        seen = (each for run in self.runs for each in run.get("helped_by", ()))
        self.helped_by = list(dict.fromkeys([*entry["helped_by"], *seen]))
        self.help = level_of(entry["declared_help"], self.helped_by)
        self.iqm = float(statistics.interquartile_mean(self.gaps))
        self.steps: int = max(run["steps"] for run in self.runs)
        self.seconds = float(np.mean([run["seconds"] for run in self.runs]))
        self.worst = [run for run in self.runs if run["gap"] is None]
        self._beating: dict[Standing, tuple[float, Interval | None]] = {}

    @cached_property
    def interval(self) -> Interval | None:
        return statistics.iqm_interval(self.gaps)

    @cached_property
    def baseline_gaps(self) -> np.ndarray:
        """Those of each task's best tuned baseline, as an entry with one seed."""
        costs = np.array([[t["baseline_cost"], t["reference_cost"]] for t in self.tasks.values()])
        return (costs[:, :1] - costs[:, 1:]) / np.abs(costs[:, 1:])

    def beating(self, other: "Standing") -> tuple[float, Interval | None]:
        if other not in self._beating:
            pair = self.gaps, other.gaps[[list(other.tasks).index(task) for task in self.tasks]]
            chance = float(statistics.probability_of_beating(*pair))
            self._beating[other] = chance, statistics.beating_interval(*pair)
        return self._beating[other]

    @cached_property
    def beating_baseline(self) -> tuple[float, Interval | None]:
        # The baseline has no spread, which two equal seeds express.
        pair = self.gaps, np.tile(self.baseline_gaps, 2)
        return float(statistics.probability_of_beating(*pair)), statistics.beating_interval(*pair)

    def summary(self, rivals: list["Standing"]) -> dict[str, Any]:
        def chance(found: tuple[float, Interval | None]) -> dict[str, Any]:
            return {"probability": found[0], "interval": found[1] and list(found[1])}

        shares = statistics.profile(self.gaps, np.array(THRESHOLDS))
        return {
            **{key: getattr(self, key) for key in ("label", "help", "helped_by", "seeds", "iqm")},
            "interval": self.interval and list(self.interval),
            "gaps": dict(zip(self.tasks, self.gaps.tolist(), strict=True)),
            "median_gaps": dict(zip(self.tasks, np.median(self.gaps, 1).tolist(), strict=True)),
            "profile": {"gaps": list(THRESHOLDS), "shares": shares.tolist()},
            "baseline_iqm": float(statistics.interquartile_mean(self.baseline_gaps)),
            "beats_baseline": chance(self.beating_baseline),
            "beats": [{"label": rival.label, **chance(self.beating(rival))} for rival in rivals],
            "worst_runs": [{k: run[k] for k in ("task", "seed", "status")} for run in self.worst],
            "steps": self.steps,
            "seconds": self.seconds,
        }


def suite_of(document: dict[str, Any]) -> str:
    return "{name}-v{version}".format(**document["suite"])


def check_comparable(first: dict[str, Any], *others: dict[str, Any]) -> None:
    """Refuse entries unless they have the same tasks of the same version of a suite."""
    for other in others:
        own, rival = (f"'{document['entry']['label']}'" for document in (first, other))
        if suite_of(other) != suite_of(first):
            raise ValueError(
                f"{own} is on {suite_of(first)} and {rival} on {suite_of(other)}, so they cannot "
                "be compared"
            )
        mine, theirs = ({task["name"] for task in d["tasks"]} for d in (first, other))
        if apart := ", ".join(sorted(mine ^ theirs)):
            raise ValueError(f"only one of {own} and {rival} has {apart}; give both the same tasks")
