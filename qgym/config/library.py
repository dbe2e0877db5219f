"""Lookup of config files by group and option, in the user's directories and the shipped one."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qgym.base.files import shipped
from qgym.base.settings import unknown
from qgym.config.files import find_yaml, is_yaml, read_package, read_yaml
from qgym.config.paths import make_paths_absolute
from qgym.config.user_code import split_reference
from qgym.storage.run_folder import CONFIG, folder_of
from qgym.systems import REGISTRY, env_id
from qgym.systems.suites import find_task, task_ids

ROOT_CONFIG = shipped("configs") / "config.yaml"


class ConfigFile(NamedTuple):
    """A parsed config. `path` is None for a generated one, such as that of a baseline."""

    body: dict[str, Any]
    defaults: tuple[Any, ...] = ()
    package: str | None = None
    path: Path | None = None


def strip_env_id(name: Any) -> Any:
    """Convert the Gymnasium id of a system or a suite task to its name."""
    if not (isinstance(name, str) and name.startswith("qgym/")):
        return name
    ids = {system: env_id(system) for system in REGISTRY} | task_ids()
    return next((system for system in ids if ids[system] == name), name)


class ConfigLibrary:
    """`untrusted_paths` lists the stored runs read, and the experiments given by path."""

    def __init__(self, directories: Iterable[str | Path] = ()) -> None:
        self.directories = [Path(directory).expanduser() for directory in directories]
        for directory in self.directories:
            if not directory.is_dir():
                raise ValueError(f"no config directory at '{directory}'")
        self.directories.append(ROOT_CONFIG.parent)
        self.untrusted_paths: list[Path] = []
        self._cache: dict[Path, ConfigFile] = {}

    def find_files(self, config_path: str) -> Iterator[Path]:
        """The file for a path such as env/routing in each directory, in search order."""
        return filter(None, (find_yaml(f"{root}/{config_path}") for root in self.directories))

    def find_file(self, config_path: str) -> Path | None:
        return next(self.find_files(config_path), None)

    def is_group(self, name: str) -> bool:
        return any(os.path.isdir(f"{root}/{name}") for root in self.directories)

    def contains(self, path: Path) -> bool:
        return any(path.resolve().is_relative_to(root.resolve()) for root in self.directories)

    def list_options(self, group: str, recursive: bool = False) -> dict[str, Path]:
        """The files of a group by option name. The group "" is the top level."""
        return {
            path.relative_to(root / group).with_suffix("").as_posix(): path
            for root in reversed(self.directories)
            for path in sorted((root / group).glob("**/*" if recursive else "*"))
            if is_yaml(path) and not path.name.startswith(".")
        }

    def read_file(self, path: Path) -> ConfigFile:
        if path not in self._cache:
            body = make_paths_absolute(read_yaml(path), path.parent)
            if body.pop("format_version", None):
                self.untrusted_paths.append(path)
            defaults = body.pop("defaults", [])
            defaults = defaults if isinstance(defaults, list) else [defaults]
            self._cache[path] = ConfigFile(body, tuple(defaults), read_package(path), path)
        return self._cache[path]

    def read_option(self, group: str, option: Any) -> ConfigFile:
        """The config of `group=option`: a file of the group, a file path, or only a name."""
        if group == "experiment":
            return self.read_file(self.find_experiment(option))
        if not isinstance(option, str):
            raise ValueError(f"{group} must be a name or a mapping with a name, got {option!r}")
        if group == "env" and (name := strip_env_id(option)) != option:
            file = self.read_option(group, name)
            # A policy trained on a task's id must be scored with that task's observation scales.
            if task := find_task(name):
                scales = {"scale_observations": task.options["scale_observations"]}
                return file._replace(body=file.body | scales)
            return file
        path = self.find_file(f"{group}/{option}")
        if is_yaml(option) and (path is None or Path(option).expanduser().is_file()):
            path = Path(option).expanduser()
        if path is not None:
            return self.read_file(path)
        if group == "env" and not (option in REGISTRY or split_reference(option) or "${" in option):
            raise unknown("env", option, {*REGISTRY, *self.list_options(group, recursive=True)})
        return ConfigFile({"name": option})

    def find_experiment(self, option: Any, group: str = "experiment") -> Path:
        """The file of `experiment=option`, or of `--config-name` if `group` is ""."""
        option = str(option)
        path, library_path = folder_of(option), self.find_file(f"{group}/{option}")
        # An existing file that is named with its suffix takes precedence over a shipped one.
        is_local = is_yaml(option) and path.is_file()
        if library_path:
            is_shipped = library_path.is_relative_to(ROOT_CONFIG.parent)
            if not (is_local and (path.name != option or is_shipped)):
                return library_path
        is_name = all(map(str.isidentifier, option.split("/"))) and not path.exists()
        if is_name and ("/" not in option or self.is_group(f"{group}/{option.split('/')[0]}")):
            raise unknown(group or "config name", option, self.list_options(group, bool(group)))
        self.untrusted_paths.append(path / CONFIG if path.is_dir() else path)
        return self.untrusted_paths[-1]
