"""The strings of a config that are file paths."""

import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qgym.base.files import matching_files
from qgym.config.overrides import NAMED_KEYS
from qgym.config.user_code import split_reference

# The keys whose string value is a path.
PATH_KEYS = ("path", "trace", "vec_normalize")


def map_text(value: Any, transform: Callable[[str, str], str], key: str = "") -> Any:
    """A copy of `value` with each string replaced by `transform(key, string)`."""
    if isinstance(value, dict):
        # The keys of a trace's `where` are column names, and one may be "path".
        return {k: map_text(v, transform, key if key == "where" else k) for k, v in value.items()}
    if isinstance(value, list):
        return [map_text(item, transform, key) for item in value]
    return transform(key, value) if isinstance(value, str) else value


def make_paths_absolute(value: Any, directory: Path) -> Any:
    """Make the paths that exist under `directory` absolute, so a run can repeat from anywhere."""

    def make_absolute(key: str, text: str) -> str:
        source, name = split_reference(text) or (text, "")
        is_path = key in PATH_KEYS or (key in ("name", *NAMED_KEYS) and not source.isidentifier())
        if not (source and is_path):
            return text
        if os.path.exists(path := directory / os.path.expanduser(source)):
            return os.path.abspath(path) + (f":{name}" if name else "")
        pattern = os.path.join(glob.escape(os.path.abspath(directory)), os.path.expanduser(text))
        return os.path.normpath(pattern) if key in PATH_KEYS and matching_files(pattern) else text

    return map_text(value, make_absolute)
