"""One job: a command on one resolved config, kept in its run folder row by row."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qgym.api.compare import default_policies, optimum_or_reason, row_of
from qgym.api.environments import remarks_on
from qgym.api.export import save_solution
from qgym.api.failures import attempted, check_policy, check_solver
from qgym.api.frontier import mark_options_for_tuning
from qgym.api.pairing import align_run_lengths, ranked
from qgym.api.policies import as_seen_in, as_system
from qgym.api.rehearsal import rehearsed
from qgym.api.replays import what_was_read
from qgym.api.results import NO_OPTIMUM, Result, ShortRunWarning
from qgym.api.scoring import Scoring
from qgym.base.errors import is_interrupt
from qgym.base.files import matching_files, write_atomically
from qgym.base.limits import RunawayError
from qgym.base.locks import lock_directory
from qgym.base.progress import say
from qgym.base.settings import plain, unknown
from qgym.base.table import as_text
from qgym.config.files import as_yaml, read_yaml
from qgym.config.invocation import Job
from qgym.config.job_config import list_entries
from qgym.config.keys import SCORING, Output
from qgym.config.paths import PATH_KEYS, map_text
from qgym.config.user_code import (
    compute_fingerprints,
    load_function,
    load_model,
    load_object,
    split_reference,
)
from qgym.engine.baselines import baselines_of
from qgym.engine.system import System
from qgym.runs.resuming import agents_of, changed_input, changed_setting, needs_more_steps
from qgym.storage import migrations, run_folder
from qgym.storage.version import FORMAT_VERSION

# The exit code of a plan that does not meet its targets.
TARGET_MISSED = 3
_MOST_MAPS = 4
_OF_A_PLAN = ("plan", "planning", "trials", "trace")


def _options(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key not in ("name", "label")}


def _inputs(config: dict[str, Any], model: Any) -> dict[str, str]:
    """A fingerprint of every file that the job reads, and of the user's code."""
    found = {}

    def note(key: str, text: str) -> str:
        path = Path((split_reference(text) or [text])[0])
        if key in ("name", *PATH_KEYS) and path.is_absolute() and path.exists():
            # Of a run folder, only its policy is read.
            found[str(path)] = run_folder.fingerprint(next(path.glob("policy/"), path))
        elif key in PATH_KEYS and path.is_absolute() and (files := matching_files(text)):
            found[text] = run_folder.fingerprint(*map(Path, files))
        return text

    map_text(config, note)
    # A folder whose name is one word stays as typed, since it might have been a baseline.
    for name in (entry["name"] for group, entry in list_entries(config) if group == "policy"):
        if name.isidentifier() and name not in ("optimal", "ready", *baselines_of(model)):
            note("name", str(Path(name).absolute()))
    for entry in (
        config["env"],
        *(entry for group, entry in list_entries(config) if group == "policy"),
    ):
        if split_reference(entry["name"]):
            found |= compute_fingerprints(entry["name"])
    return found


def read_job_config(folder: Path) -> dict[str, Any]:
    """The config that a Task stored."""
    stored = map_text(
        read_yaml(folder / run_folder.CONFIG), lambda _, text: text.replace("\\${", "${")
    )
    return {key: value for key, value in stored.items() if key not in ("format_version", "command")}


class Task:
    """Building one checks the job's input, `keep_in` checks its folder, and `run` does the work."""

    def __init__(self, command: str, job: Job, output: Output) -> None:
        self.command, self.config, self.output = command, job.config, output
        self.model = self._load()
        self.scoring = Scoring.create(**{k: v for k, v in job.config.items() if k in SCORING})
        self.solver = job.config.get("solver") or {}
        if command != "analyze":
            self._check_names(as_system(self.model))
        if command == "frontier":
            self._check_metrics(as_system(self.model))
        self.document = run_folder.new_document(
            command,
            config=job.config,
            point=job.point,
            versions=run_folder.versions(),
            inputs=_inputs(job.config, self.model),
            cost_name=getattr(self.model, "cost_name", "cost"),
            results=[],
            findings=[],
            agents={},
        )
        if read := self._what_was_read():
            self.document["trace"] = read
        self.folder: Path | None = None
        self.begun = False
        self.results: list[Result] = []

    def _load(self) -> Any:
        return load_model(self.config["env"])

    @property
    def _env(self) -> Any:
        """The config if the API can read it, since it may hold an environment's keywords."""
        return self.model if split_reference(self.config["env"]["name"]) else self.config["env"]

    def _what_was_read(self) -> dict[str, Any] | None:
        compared = self.command in ("compare", "frontier") and self.config.get("policies") is None
        return what_was_read(self.model, compared)

    def _check_names(self, system: System) -> None:
        """Refuse a misspelt name now, and not after the rows before it have been computed."""
        if self.config.get("policies") == [] and not self.config["agents"]:
            raise ValueError("policies must not be empty")
        check_solver(system, self.solver)
        self.scoring.check_on(system, self.solver)
        for group, entry in list_entries(self.config):
            name = entry["name"]
            if group == "agent":
                from qgym.agents.choice import chosen_settings

                chosen_settings(name, system, _options(entry))
            if group != "policy":
                continue
            if split_reference(name):
                load_function(name, _options(entry), system)
            else:
                check_policy(system, {"name": name, **_options(entry)})

    def _check_metrics(self, system: System) -> None:
        with np.errstate(all="ignore"):
            known = system.metrics(np.ones(system.totals_size))
        for name in (self.config["delay"], self.config["energy"]):
            if not isinstance(name, str) or name not in known:
                raise unknown("metric", name, known)

    def _stored_config(self) -> dict[str, Any]:
        literal = map_text(self.config, lambda _, text: text.replace("${", "\\${"))
        return {"format_version": FORMAT_VERSION, "command": self.command, **literal}

    def keep_in(self, folder: Path) -> None:
        """Go on with the run in `folder` if it is this one, and refuse anything else there."""
        self.folder = folder
        advice = run_folder.ADVICE
        if not (folder / run_folder.CONFIG).exists():
            if run_folder.is_occupied(folder):
                raise ValueError(f"'{folder}' holds other files; {advice}")
            return
        old = read_yaml(folder / run_folder.CONFIG)
        if not self.output.resume:
            raise ValueError(f"'{folder}' already holds a run, and resume=false; {advice}")
        self.config = self.document["config"] = migrations.restore_fixed_run_length(
            old, self.config
        )
        self.scoring = self.scoring.replace(jobs=self.config["jobs"])
        if changed := changed_setting(old, self._stored_config(), self.model):
            raise ValueError(f"'{folder}' holds another run ({changed}); {advice}")
        if (folder / run_folder.RESULTS).exists():
            stored = run_folder.read_document(folder)
            if path := changed_input(stored["inputs"], self.document["inputs"]):
                raise ValueError(f"'{folder}' was run before {path} changed; {advice}")
            self.document |= {k: stored[k] for k in ("status", "results", "findings", "agents")}
            if self.command == "plan":
                self.document |= {k: stored[k] for k in _OF_A_PLAN if k in stored}
            self.results = [run_folder.as_result(row) for row in stored["results"]]
            self.begun = True
            if stored["agents"]:
                self._check_steps(folder)
            run_folder.merge_versions(self.document, stored, self.complete)

    def _check_steps(self, folder: Path) -> None:
        """A finished run is unfinished again once an agent is given more steps."""
        from qgym.agents.training import CHECKPOINT

        places = self.document["agents"]
        trained = [row for row in self.results if row.policy in places]
        for agent, row in zip(agents_of(self.config), trained, strict=False):
            if needs_more_steps(agent, row):
                if not (folder / places[row.policy] / CHECKPOINT).exists():
                    lack = f"no checkpoint from which {row.policy} could go on"
                    raise ValueError(f"'{folder}' holds {lack}; {run_folder.ADVICE}")
                self.document["status"] = "waiting"

    @property
    def complete(self) -> bool:
        return self.document["status"] == "complete"

    @property
    def is_target_missed(self) -> bool:
        """Whether the job is a plan that is complete, and does not meet its targets."""
        return False

    def begin(self, status: str) -> None:
        if self.folder is not None:
            write_atomically(self.folder / run_folder.CONFIG, as_yaml(self._stored_config()))
        self._keep(status)

    def _keep(self, status: str) -> None:
        self.document["results"] = [row.as_dict() for row in ranked(self.results)]
        self.document["status"] = status
        if self.folder is not None:
            run_folder.write_run(self.folder, self.document)

    def run(self) -> None:
        """Whatever stops this, `document` and the folder hold the rows that were finished."""
        if not self.complete:
            with lock_directory(self.folder):
                self._run_and_record()

    def _run_and_record(self) -> None:
        self.begin("running")
        try:
            with warnings.catch_warnings():
                # The rows carry it as a note.
                if self.command != "analyze":
                    warnings.simplefilter("ignore", ShortRunWarning)
                self._work()
        except BaseException as error:
            stopped = is_interrupt(error)
            if not stopped:
                self.document["error"] = f"{type(error).__name__}: {error}"
            # On a full disk this fails too, and the first error is the one to show.
            with suppress(OSError):
                self._keep("interrupted" if stopped else "failed")
            if stopped:
                raise KeyboardInterrupt from None
            raise
        errors = [row.error for row in self.results if row.error is not None]
        if errors:
            self.document["error"] = errors[0]
        self._keep("failed" if errors else "complete")

    def _work(self) -> None:
        if self.command == "analyze":
            from qgym.api.analyze import analyze

            run = {key: x for key, x in self.scoring.values().items() if key in self.config}
            findings = analyze(self.model, **run)
            self.document["findings"] = [finding.as_dict() for finding in findings]
            return
        if self.command == "solve":
            # A row from before a resume has no controller, and its policy may not have been saved.
            self.results.clear()
        compared = self.config.get("policies") if self.command in ("compare", "frontier") else []
        agents = [agent["name"] for agent in agents_of(self.config)]
        with rehearsed(self.model, self.scoring, compared, agents):
            for index, row in self._rows():
                self.results[index : index + 1] = [row]
                if self.command == "solve" and self.folder is not None:
                    save_solution(self.folder, self.model, row, self.solver)
                self._keep("running")
            align_run_lengths(self.results, self.scoring)
        wanted = self.command == "solve" or bool(self.document["agents"])
        if self.folder is not None and (wanted if self.output.maps is None else self.output.maps):
            self._draw_map(self.folder)

    def _rows(self) -> Iterator[tuple[int, Result]]:
        """The rows that are missing or have failed, policies first, each with its place."""
        config, first, details = self.config, 0, {}
        policies: dict[str, Any] = {
            "evaluate": [config.get("policy")],
            "solve": [{"name": "optimal"}],
            "train": [],
        }
        chosen = policies.get(self.command, config.get("policies"))
        if chosen is None:
            optimum = self._default_optimum()
            if isinstance(optimum, str):
                details[NO_OPTIMUM] = optimum
            elif optimum is not None:
                yield 0, optimum
            first = int(bool(self.results) and self.results[0].policy == "optimal")
            chosen = [
                p if isinstance(p, dict) else {"name": p}
                for p in default_policies(self.model, self.solver)
            ]
        elif self.command == "frontier":
            chosen = [mark_options_for_tuning(self.model, policy) for policy in chosen]
        work = [(self._score, policy) for policy in chosen]
        work += [(self._train, agent) for group, agent in list_entries(config) if group == "agent"]
        if config.get("policies") is None and self.command not in policies:
            work = migrations.restore_row_order(work, [row.policy for row in self.results[first:]])
        for index, (make, entry) in enumerate(work, first):
            kept = index < len(self.results) and self.results[index].error is None
            if kept and not (make == self._train and needs_more_steps(entry, self.results[index])):
                continue
            row = make(entry, index) if self.command in policies else self._try(make, entry, index)
            row.details = {**row.details, **details}
            yield index, row

    def _default_optimum(self) -> Result | str | None:
        """Its row if that is still to be found, or why there is none."""
        if self.results and self.results[0].policy != "optimal":
            return self.results[0].details.get(NO_OPTIMUM)
        if self.results and self.results[0].error is None:
            return None
        solved = partial(self._score, {"name": "optimal"}, 0)
        found = optimum_or_reason(self.model, self.solver, solved)
        if isinstance(found, str):
            del self.results[:1]
            for row in self.results:
                row.details[NO_OPTIMUM] = found
        return found

    def _try(self, make: Callable[[Any, int], Result], entry: dict[str, Any], index: int) -> Result:
        name = load_object(entry["name"]) if split_reference(entry["name"]) else entry["name"]
        row = attempted(partial(make, entry, index), {"name": name, **_options(entry)})
        if row.error is not None:
            row.policy = self._label(str(entry.get("label", row.policy)), row.options, index)
        return row

    def _label(self, name: str, options: dict[str, Any], index: int) -> str:
        taken = {row.policy for place, row in enumerate(self.results) if place != index}
        detail = ", ".join(f"{key}={as_text(value)}" for key, value in plain(options).items())
        labels = [name, f"{name}({detail})" if detail else name, f"{name}({len(taken) + 1})"]
        return next((label for label in labels if label not in taken), labels[-1])

    def _score(self, entry: dict[str, Any], index: int) -> Result:
        name, options = entry["name"], _options(entry)
        policy = {"name": name, **options}
        if split_reference(name):
            policy = load_function(name, options, self.model)
        policy = as_seen_in(self._env, policy)
        row = row_of(self.model, policy, self.scoring, self.solver, self.command != "evaluate")
        row.notes += remarks_on(self._env)
        row.options = row.options or options
        row.policy = self._label(str(entry.get("label", row.policy)), row.options, index)
        return row

    def _train(self, entry: dict[str, Any], index: int) -> Result:
        from qgym.api.train import train

        alone, scoring = self.command == "train", self.scoring
        label = self._label(str(entry.get("label", entry["name"])), {}, index)
        place = "." if alone else f"agents/{index}-{run_folder.slug(label)}"
        # An interrupted agent goes on from its checkpoint, even if its row has moved.
        place = self.document["agents"].setdefault(label, place)
        out = None if self.folder is None else self.folder / place
        run: dict[str, Any] = {
            key: getattr(scoring, key) for key in ("jobs", "precision", "max_jobs", "seed")
        }
        row = train(
            self.model,
            {"name": entry["name"], **_options(entry)},
            out=out,
            resume=self.begun,
            gap=alone,
            **run,
        )
        if self.solver or scoring.replace(threads=None) != Scoring(**run):
            # Scored as every other row is, so that it can be paired with them.
            trained, chosen = row, ["optimal"] * (row.gap is not None) + [row.controller]
            row = ranked([row_of(self.model, p, scoring, self.solver) for p in chosen])[-1]
            row.seconds, row.details = trained.seconds, {**trained.details, **row.details}
            row.notes = list(dict.fromkeys(trained.notes + row.notes))
        row.policy = label
        row.notes += remarks_on(self._env, "trained and scored")
        return row

    def _draw_map(self, folder: Path) -> None:
        """Drawn now, since a report has no policies to ask: the optimum, agents, best baselines."""
        from qgym.presentation import plots
        from qgym.presentation.policy_maps import policy_map

        first = ("optimal", *self.document["agents"])
        scored = [row for row in self.results if row.error is None]
        ordered = sorted(scored, key=lambda row: (row.policy not in first, row.cost))
        # Rows from before a resume have no controller.
        shown = [row for row in ordered if row.controller is not None][:_MOST_MAPS]
        solved = any(row.gap is not None for row in self.results)
        # The map would solve without the limits.
        solved &= not any("prices" in row.details for row in self.results)
        try:
            figure = plots.styled(policy_map)(self.model, shown, optimum=solved)
        except (ValueError, RunawayError) as reason:
            if self.output.maps:
                say(f"No policy map: {reason}.")
            return
        if figure is not None:
            plots.save_figure(figure, folder / run_folder.MAP)
