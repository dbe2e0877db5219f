"""The job of `qgym plan`, which keeps its trials in place of rows until it has an answer."""

import time
from pathlib import Path
from typing import Any

from qgym.api.plan import checked_solver
from qgym.api.planning.display import is_met
from qgym.api.planning.outcome import find_plan
from qgym.api.planning.question import Question
from qgym.api.policies import as_seen_in
from qgym.base.files import write_atomically
from qgym.config.user_code import load_class, load_function, load_object, split_reference
from qgym.engine.policy_options import SCALES
from qgym.engine.system import System
from qgym.runs.jobs import Task
from qgym.storage.run_folder import CONFIG

_SECONDS_BETWEEN_WRITES = 2.0
_ROSTER = "staffing.csv"


def _reject_file(path: Path) -> None:
    """Rename any settings at `path`, so that no script applies them and no edit is lost."""
    if path.name != CONFIG and path.is_file():
        path.replace(path.with_name(f"{path.name}.rejected"))


class PlanTask(Task):
    """`model` is the first setting that the system accepts."""

    def _load(self) -> System:
        config = self.config
        name = config["policy"]["name"]
        options = {k: x for k, x in config["policy"].items() if k not in ("name", "label")}
        code = split_reference(name) is not None
        parameters = {key: value for key, value in config["env"].items() if key != "name"}
        # Automatic scales would move with the varied keys, so those stay to be refused.
        built_in = not split_reference(config["env"]["name"])
        if fixed := built_in and isinstance(parameters.get(SCALES), list):
            del parameters[SCALES]

        def seen(policy: Any) -> Any:
            return as_seen_in(config["env"], policy) if fixed else policy

        def bind(options: dict[str, Any], system: System) -> Any:
            return seen(load_function(name, options, system))

        self.question = Question(
            load_class(config["env"]["name"]),
            parameters,
            {"name": load_object(name), **options} if code else seen({"name": name, **options}),
            bind=bind if code else None,
            **{key: config[key] for key in ("vary", "target", "minimise", "holdout")},
            window=config.get("window"),
        )
        return self.question.system

    def _check_names(self, system: System) -> None:
        checked_solver(self.question, self.solver)

    def _what_was_read(self) -> None:
        """Nothing yet: the load depends on the plan."""

    @property
    def is_target_missed(self) -> bool:
        return self.complete and not is_met(self.document["planning"])

    def keep_in(self, folder: Path) -> None:
        super().keep_in(folder)
        # Release 1.0.0 wrote the settings of a plan that missed its target.
        if self.is_target_missed and (native := self.document["planning"]["native_settings"]):
            self.document["planning"] |= {"met": False, "native_settings": None}
            _reject_file(folder / Path(native["file"]).name)

    def _work(self) -> None:
        log, written = self.document.setdefault("trials", {}), time.monotonic()

        def keep() -> None:
            nonlocal written
            if time.monotonic() - written > _SECONDS_BETWEEN_WRITES:
                self._keep("running")
                written = time.monotonic()

        setting, planning, row = find_plan(self.question, self.scoring, self.solver, log, keep)
        row.policy = str(self.config["policy"].get("label", row.policy))
        if self.folder is not None and (native := planning["native_settings"]):
            write_atomically(self.folder / Path(native["file"]).name, native["text"])
        elif self.folder is not None and not planning["met"]:
            # An earlier attempt may have stopped after it wrote its settings.
            for name in (Path(f"{self.config['policy']['name']}.yaml").name, _ROSTER):
                _reject_file(self.folder / name)
        found: dict[str, Any] = {"plan": setting, "planning": planning}
        self.document |= found | ({"trace": row.trace} if row.trace else {})
        self.results = [row]
        del self.document["trials"]
