"""A sweep whose jobs, called trials, are proposed a few at a time by Hydra's Optuna sweeper.

The sampler is always seeded. The same command therefore proposes the same trials again, and finds
the finished ones in their folders: the folder takes the place of Optuna's database.
"""

import math
import os
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, cast

from qgym.api.objective import Objective
from qgym.api.ranking import is_converged
from qgym.base.settings import checked, unknown
from qgym.base.table import settings_text
from qgym.config.invocation import Tuning
from qgym.runs.plugins import instantiated, require
from qgym.runs.resuming import difference
from qgym.runs.sweeps import Sweep, point_name
from qgym.storage import run_folder

_SAMPLERS = ("tpe", "random", "cmaes", "nsgaii", "grid")
_DIRECTIONS = ("minimize", "maximize")
_UNUSED = {
    "storage": "the same command with the same out= goes on from the finished trials",
    "search_space": "write the values under hydra.sweeper.params",
    "custom_search_space": "write the values under hydra.sweeper.params",
}
_OF_THE_PLUGIN = "optimization_results.yaml"


class OptunaSweep(Sweep):
    """A trial that is refused, fails or is unstable counts as the worst, and the search goes on."""

    def _prepare(self) -> None:
        require("hydra/sweeper=optuna", "hydra_plugins.hydra_optuna_sweeper", "[optuna]")
        self.tuning = cast(Tuning, self.invocation.tuning)
        self.objective = Objective.read(self.invocation.jobs[0].config.get("rank_by"))
        self.options = self._checked_options()
        self._sign = 1 if self.options["direction"] == "minimize" else -1
        sampler = self.tuning.sampler
        if sampler.name not in _SAMPLERS:
            raise unknown("sampler", sampler.name, _SAMPLERS)
        if sampler.name != "grid" and sampler.options.get("seed") is None:
            sampler = sampler._replace(options={**sampler.options, "seed": 0})
        self.settings = {
            **self.options,
            "params": self.tuning.space,
            "sampler": {"name": sampler.name, **sampler.options},
        }
        self._check_search()
        self._names: dict[str, str] = {}
        self._values: dict[str, float] = {}
        # The failure rate is held here, since the plugin is told of no failure.
        options = {k: x for k, x in self.options.items() if k != "max_failure_rate"}
        with warnings.catch_warnings():
            # Optuna 2 warns of its own use of SQLAlchemy as it is imported.
            warnings.simplefilter("ignore", DeprecationWarning)
            import optuna

            optuna.logging.set_verbosity(optuna.logging.WARNING)
            self._plugin = instantiated("sweeper", "optuna", options, self.folder, None, sampler)
        self._plugin.sweeper.launcher = SimpleNamespace(launch=self._launch)

    def _checked_options(self) -> dict[str, Any]:
        given = {key: value for key, value in self.tuning.options.items() if value is not None}
        for key in given.keys() & _UNUSED:
            raise ValueError(f"qgym takes no hydra.sweeper.{key}; {_UNUSED[key]}")
        direction = _DIRECTIONS[self.objective.higher]
        usual = {"n_trials": 20, "n_jobs": 2, "direction": direction, "max_failure_rate": 1.0}
        options: dict[str, Any] = {**usual, **given}
        for key in ("n_trials", "n_jobs"):
            options[key] = checked(options[key], int, f"hydra.sweeper.{key}")
            if options[key] < 1:
                raise ValueError(f"hydra.sweeper.{key} must be at least 1")
        if not 0 <= checked(options["max_failure_rate"], float, "max_failure_rate") <= 1:
            raise ValueError("hydra.sweeper.max_failure_rate must be between 0 and 1")
        if options["direction"] not in _DIRECTIONS:
            raise unknown("direction", options["direction"], _DIRECTIONS)
        return options

    def _check_search(self) -> None:
        """The folder may hold this search, with as many trials or fewer."""
        stored = run_folder.job_folders(self.folder)
        self._check_folder([os.path.relpath(folder, self.folder) for folder, _ in stored])
        if not stored:
            return
        old = run_folder.read_document(self.folder).get("sweeper")
        if not isinstance(old, dict) or not isinstance(old.get("n_trials"), int):
            raise ValueError(f"'{self.folder}' holds another sweep; {run_folder.ADVICE}")
        old["n_trials"] = max(old["n_trials"], self.options["n_trials"])
        old["max_failure_rate"] = self.options["max_failure_rate"]
        if changed := difference(old, self.settings):
            raise ValueError(
                f"'{self.folder}' holds another sweep ({changed}); {run_folder.ADVICE}"
            )

    def run(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="optuna|hydra_plugins")
            self._plugin.sweep(self.tuning.space)
        self._keep("complete" if self._best() else "failed")
        if self._best() is None:
            (self.folder / _OF_THE_PLUGIN).unlink(missing_ok=True)

    def _launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list[Any]:
        """What the plugin takes for a launcher: it runs these trials, and gives their values."""
        names, new = [], {}
        for number, lines in enumerate(batch, initial_job_idx):
            job, place = self.tuning.job(number, lines)
            # A point that is proposed again would give the same value.
            if (point := point_name(job)) not in self._names:
                self._names[point] = self._folder_name(str(place or point))
                new[self._names[point]] = job
            names.append(self._names[point])
        self._add(new)
        if self.tasks:
            self._complete(list(new))
        elif initial_job_idx + len(batch) >= self._plugin.sweeper.n_trials:
            raise ValueError(next(iter(self.refused.values())))
        self._values |= {name: self._value(name) for name in new}
        failed = [name for name in names if name in self.refused or not self.tasks[name].complete]
        if len(failed) > self.options["max_failure_rate"] * len(names):
            self._keep("failed")
            cause = self.refused.get(failed[0]) or self.tasks[failed[0]].document.get("error")
            raise ValueError(
                f"more trials failed than max_failure_rate allows; {failed[0]}: {cause}"
            )
        return [SimpleNamespace(return_value=self._values[name]) for name in names]

    def _folder_name(self, name: str) -> str:
        name = os.path.normpath(name)
        if os.path.isabs(name) or name.split(os.sep)[0] == "..":
            raise ValueError(f"hydra.sweep.subdir must lie within out, and '{name}' does not")
        if name == "." or name in self._names.values():
            raise ValueError(f"hydra.sweep.subdir must differ between trials, and is '{name}'")
        return name

    def _value(self, name: str) -> float:
        worst = self._sign * math.inf
        if name in self.refused or not self.tasks[name].complete:
            return worst
        row = self.tasks[name].document["results"][0]
        loss = self.objective.loss(row["cost"], row["metrics"])
        usable = row["stable"] and is_converged(row) and math.isfinite(loss)
        usable = usable and not row["details"].get("broken")
        return self.objective.sign * loss if usable else worst

    def _best(self) -> dict[str, Any] | None:
        finite = {name: value for name, value in self._values.items() if math.isfinite(value)}
        if not finite:
            return None
        name = min(finite, key=lambda name: self._sign * finite[name])
        return {"folder": name, "point": self.points[name], "value": finite[name]}

    def _summarised(self, status: str = "running") -> run_folder.Document:
        return {**super()._summarised(status), "sweeper": self.settings, "best": self._best()}

    def _keep(self, status: str) -> None:
        # Until a trial has been accepted, the folder may still turn out to be another run's.
        if self.tasks:
            super()._keep(status)

    @property
    def exit_code(self) -> int:
        return int(self._best() is None)

    def verdict(self) -> list[str]:
        if (best := self._best()) is None:
            return [f"qgym: no trial has a finite {self.objective.metric}."]
        folder, document = self.folder / best["folder"], self.tasks[best["folder"]].document
        point, value = settings_text(best["point"]), f"{self.objective.metric} {best['value']:.6g}"
        lines = [f"Best of {len(self.points)} different trials: {point}, with {value}."]
        if self.invocation.command == "train" or not document["results"][0]["exact"]:
            source = f"experiment={folder}" if self.invocation.output.out else "..."
            again = f"qgym {self.invocation.command} {source} seed={document['config']['seed'] + 1}"
            lines.append(f"The best of many is partly luck. For a fair figure: {again}")
        return lines
