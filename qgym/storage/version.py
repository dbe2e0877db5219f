"""The version of the run folder's format."""

from pathlib import Path
from typing import Any

FORMAT_VERSION = 1


def check_version(version: Any, path: Path) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is corrupt or not qgym's: its format_version is {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer qgym; this one reads up to "
            f"{FORMAT_VERSION}, so upgrade it"
        )
