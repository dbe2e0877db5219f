"""What lets a run directory from an earlier release resume. Each is applied when one is loaded."""

from pathlib import Path
from typing import Any, TypeVar

from qgym.storage.run_folder import CONFIG

T = TypeVar("T")
# Version 1.0.0 stored this value for `jobs` when the command gave none.
_DEFAULT_JOBS_1_0_0 = 1_000_000
_AUTOMATIC_LENGTH_KEYS = ("precision", "max_jobs")


def restore_fixed_run_length(stored: dict[str, Any], requested: dict[str, Any]) -> dict[str, Any]:
    """The config to resume with: a run from before automatic run lengths keeps its fixed length.

    The result omits the newer keys, so the config that is stored again is recognised again.
    """
    predates_keys = stored.keys().isdisjoint(_AUTOMATIC_LENGTH_KEYS)
    is_automatic = all(requested.get(key) is None for key in ("jobs", *_AUTOMATIC_LENGTH_KEYS))
    if not (predates_keys and is_automatic and stored.get("jobs") == _DEFAULT_JOBS_1_0_0):
        return requested
    config = {key: value for key, value in requested.items() if key not in _AUTOMATIC_LENGTH_KEYS}
    return config | {"jobs": _DEFAULT_JOBS_1_0_0}


def add_new_parameters(config: dict[str, Any], env_defaults: dict[str, Any]) -> dict[str, Any]:
    """A run from before its system gained a parameter has that parameter's default."""
    return {**config, "env": env_defaults | config["env"]}


def add_new_inputs(stored: dict[str, str], current: dict[str, str]) -> dict[str, str]:
    """Earlier releases fingerprinted fewer files. One that replaces none counts as unchanged."""
    return current | stored if stored.keys() <= current.keys() else stored


def restore_row_order(
    work: list[tuple[T, dict[str, Any]]], stored_labels: list[str]
) -> list[tuple[T, dict[str, Any]]]:
    """Stored rows keep their indices, although an earlier release had other default policies.

    Args:
        work: The function and the config of each row of the default comparison.
        stored_labels: The name of each stored row.
    """
    pending, ordered = list(work), []
    for stored in stored_labels:
        labels = (str(entry.get("label", entry["name"])) for _, entry in pending)
        matches = [i for i, label in enumerate(labels) if f"{stored}(".startswith(f"{label}(")]
        ordered.append(pending.pop(matches[0]) if matches else (work[0][0], {"name": stored}))
    return ordered + pending


def locate_job_directory(sweep_directory: Path, point_name: str, requested: str) -> str:
    """Earlier releases ignored `hydra.sweep.subdir`, and their jobs resume where they are."""
    return point_name if (sweep_directory / point_name / CONFIG).exists() else requested
