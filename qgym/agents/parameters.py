"""How a system's parameters differ from those that a policy was trained or solved for."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from qgym.engine.system import System


def as_data(value: Any) -> Any:
    """`value` as strict JSON data. A user's parameters may be anything, so the rest become text."""
    return json.loads(json.dumps(value, default=str, skipkeys=True), parse_constant=str)


def _find_changes(current: Any, stored: Any, key: str) -> Iterator[str]:
    """Keys that only one side has are skipped, since a later release may have added them."""
    are_mappings = isinstance(current, dict) and isinstance(stored, dict)
    if are_mappings and current.get("name") == stored.get("name"):
        for name in (name for name in current if name in stored):
            yield from _find_changes(current[name], stored[name], f"{key}.{name}".lstrip("."))
    elif current != stored:
        is_file = isinstance(stored, dict) and "path" in stored
        yield f"{key}={json.dumps(stored['path'] if is_file else stored)}"


def describe_changed_parameters(system: System, parameters: Mapping[str, Any]) -> str:
    """The `parameters` that differ from the system's, as `key=value`. Empty if none does."""
    current, stored = (
        {key: value for key, value in as_data(each).items() if key != "name"}
        for each in (system.spec(), parameters)
    )
    changes = ", ".join(_find_changes(current, stored, ""))
    # A default and its explicit value are the same system. A stored trace is not read again.
    if changes and not stored.get("trace"):
        with suppress(ValueError, TypeError):
            return "" if type(system).create(**stored).key == system.key else changes
    return changes
