"""The keys that each command reads, and the check of all other keys."""

import difflib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from qgym.base.settings import Settings, unknown
from qgym.config.overrides import GROUPS
from qgym.config.paths import map_text

_RUN_LENGTH = ("jobs", "precision", "max_jobs")
_LONG_RUN = (*_RUN_LENGTH, "seed", "replications", "warmup", "method", "threads")
_HORIZON = ("horizon", "horizon_events")
_OBJECTIVE_KEYS = (*_HORIZON, "rank_by")
SCORING = (*_LONG_RUN, *_OBJECTIVE_KEYS)
_COMPARING = ("env", "policies", "policy", "agents", "agent", "solver", *_LONG_RUN)
_PLANNING = ("vary", "target", "minimise", "holdout", "window")
# The keys that each command reads, besides those of Output.
KEYS = {
    "compare": (*_COMPARING, *_OBJECTIVE_KEYS),
    "frontier": (*_COMPARING, "weight", "weights", "delay", "energy"),
    "evaluate": ("env", "policy", "solver", *SCORING),
    "plan": ("env", "policy", *_PLANNING, "solver", *_LONG_RUN),
    "solve": ("env", "solver", *_RUN_LENGTH, "seed"),
    "train": ("env", "agent", "solver", *_LONG_RUN),
    "analyze": ("env", *_RUN_LENGTH, "seed", "replications", "warmup", "threads"),
    "bench": ("agent", "suite", "seeds", "tasks", "steps", "help", "label", "against"),
}


class Output(Settings):
    """Display and storage settings. None of them changes a result."""

    format: Literal["table", "json"] = "table"
    out: str | None = "auto"
    plot: bool = True
    maps: bool | None = None
    resume: bool = True


OUTPUT_KEYS = tuple(Output().values())
COMMON = (*OUTPUT_KEYS, "experiment", "hydra")


def _find_referenced_names(config: Any) -> set[str]:
    """The identifiers in a config's interpolations, which include every referenced key."""
    names: set[str] = set()

    def collect_names(_: str, text: str) -> str:
        names.update(re.findall(r"[\w-]+", " ".join(re.findall(r"\$\{.*\}", text))))
        return text

    map_text(config, collect_names)
    return names


def check_unused_keys(
    command: str, config: dict[str, Any], origins: dict[str, Path | None], typed: dict[str, bool]
) -> Iterator[str]:
    """Refuse an unused key that is probably a mistake, and yield a warning for any other.

    A key is used if the command reads it or an interpolation references it.

    Args:
        command: The command.
        config: Its composed config.
        origins: For a top-level key, a file that sets it.
        typed: The top-level key of each argument, and whether it has the prefix `+`.
    """
    command_keys = (*KEYS[command], *COMMON)
    all_keys = {key for keys in KEYS.values() for key in keys} | {*COMMON}
    unread = [key for key in config if key not in (command_keys if key in typed else all_keys)]
    has_bench_steps = command in ("train", "compare") and config.get("steps") is not None
    referenced = _find_referenced_names(config) if unread or has_bench_steps else set()
    if has_bench_steps and "steps" not in referenced:
        yield f"The key 'steps' is for bench; {command} reads agent.steps."
    for key in (key for key in unread if key not in referenced):
        if readers := [other for other, keys in KEYS.items() if key in keys]:
            raise ValueError(f"{command} takes no {key}; it is for {', '.join(readers)}")
        location = f" in {origins[key]}" if origins.get(key) else ""
        for group in GROUPS:
            if key != "name" and isinstance(config[group], dict) and key in config[group]:
                raise ValueError(f"unknown key '{key}'{location}; did you mean '{group}.{key}'?")
        is_anagram = any(sorted(key) == sorted(known) for known in all_keys)
        is_typo = is_anagram or difflib.get_close_matches(key.lower(), all_keys, cutoff=0.75)
        if is_typo or not (location or typed.get(key, True)):
            raise unknown(f"key{location}", key, all_keys if location else command_keys)
        yield f"The key '{key}'{location} has no effect: no command or ${{...}} reads it."
