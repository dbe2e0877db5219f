"""Where qgym keeps files, and how it writes them."""

import glob
import os
import uuid
from pathlib import Path


def cache_folder() -> Path:
    """The folder for compiled code. It lies outside the install, which may be read-only."""
    if chosen := os.environ.get("QGYM_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "qgym"


def shipped(name: str) -> Path:
    """The `configs` or `policies` folder: inside an installed package, beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    # A clone has qgym/configs too, which holds only the module that points Hydra to the files.
    inside = package / name / "env" if name == "configs" else package / name
    return package / name if inside.is_dir() else package.parent / name


def matching_files(pattern: str) -> list[str]:
    """The path itself if it exists, or else the files that it matches as a glob, by name."""
    path = os.path.expanduser(pattern)
    if os.path.exists(path):
        return [path]
    return sorted(filter(os.path.isfile, glob.glob(path, recursive=True)))


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` whole or not at all, so that a kill or a full disk leaves no half file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
