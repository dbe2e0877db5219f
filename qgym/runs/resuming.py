"""Whether a folder holds the run that is asked for, so that the run may go on there."""

import copy
from typing import Any

from qgym.api.policies import as_system
from qgym.api.results import Result
from qgym.base.files import shipped
from qgym.base.table import as_text
from qgym.config.files import read_yaml
from qgym.config.job_config import list_entries
from qgym.storage import migrations
from qgym.systems import REGISTRY


def changed_input(recorded: dict[str, str], now: dict[str, str]) -> str | None:
    """An input that differs from what a run recorded."""
    recorded = migrations.add_new_inputs(recorded, now)
    return next((path for path in now if recorded.get(path) != now[path]), None)


def changed_setting(old: dict[str, Any], new: dict[str, Any], model: Any) -> str | None:
    """How a config differs from the stored one. More steps for an agent are no difference."""
    old, new = _comparable(old), _comparable(new)
    for before, after in zip(agents_of(old), agents_of(new), strict=False):
        if before.get("name") == after["name"] and _has_more_steps(before, after, model):
            before["steps"] = after["steps"]
    return difference(old, new)


def agents_of(config: dict[str, Any]) -> list[dict[str, Any]]:
    return [e for group, e in list_entries(config) if group == "agent" and isinstance(e, dict)]


def needs_more_steps(agent: dict[str, Any], row: Result) -> bool:
    """Whether the row is of this agent after fewer steps than it is now given."""
    trained = row.details.get("settings", {}).get("steps")
    return None not in (trained, agent.get("steps")) and trained < agent["steps"]


def _comparable(config: dict[str, Any]) -> dict[str, Any]:
    config = {**copy.deepcopy(config), "threads": None, "format_version": None}
    for _, entry in list_entries(config):
        # Like `threads`, this changes no result.
        if isinstance(entry, dict):
            entry.pop("trust", None)
    if isinstance(env := config.get("env"), dict) and (name := str(env.get("name"))) in REGISTRY:
        path = shipped("configs") / "env" / f"{name}.yaml"
        return migrations.add_new_parameters(config, read_yaml(path) if path.is_file() else {})
    return config


def _has_more_steps(before: dict[str, Any], after: dict[str, Any], model: Any) -> bool:
    from qgym.agents.choice import chosen_settings

    steps = before.get("steps")
    if after.get("steps") in (None, steps):
        return False
    if steps is None:
        steps = chosen_settings(before["name"], as_system(model), {})[1].steps
    return isinstance(steps, int | float) and after["steps"] >= steps


def difference(old: Any, new: Any, key: str = "") -> str | None:
    """The first key at which two configs differ, in words."""
    if key == "agents" and isinstance(old, list) and len(old) == len(new or ()):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        same = old == new or repr(old) == repr(new)
        return None if same else f"{key} was {as_text(old)}, and is {as_text(new)}"
    names = dict.fromkeys([*old, *new])
    found = (difference(old.get(k), new.get(k), f"{key}.{k}".lstrip(".")) for k in names)
    return next(filter(None, found), None)
