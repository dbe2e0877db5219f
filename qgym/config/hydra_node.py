"""The key `hydra` of a config: the launcher, the sweeper and the output directories."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from qgym.base.files import shipped
from qgym.base.settings import unknown
from qgym.base.table import as_text
from qgym.config.overrides import MISSING, format_value, select_value

PLUGIN_GROUPS = ("hydra/launcher", "hydra/sweeper", "hydra/sweeper/sampler")
# These configure Hydra's own logs and help, which qgym does not write.
_UNUSED_KEYS = ("job_logging", "hydra_logging", "help", "hydra_help", "env")
# Hydra's files for these groups are replaced by empty ones.
UNUSED_GROUPS = tuple(f"hydra/{name}" for name in ("output", *_UNUSED_KEYS))
_MAPPING_KEYS = ("sweeper", "launcher", "run", "sweep", "job")
_USED_KEYS = ("mode", "callbacks", *_MAPPING_KEYS)
_VALID_KEYS = (*_USED_KEYS, *_UNUSED_KEYS, "searchpath", "output_subdir", "verbose")
# These could change a result, so ignoring them would be wrong.
_UNSUPPORTED_KEYS = ("callbacks", "job.env_set", "job.env_copy")
_SUBMITIT_LAUNCHERS = {"local": "submitit_local", "slurm": "submitit_slurm"}


class Plugin(NamedTuple):
    """A launcher, a sweeper or a sampler, with the options that the user set."""

    name: str
    options: dict[str, Any]


def validate_hydra_node(node: Any) -> dict[str, Any]:
    node = node or {}
    if not isinstance(node, dict):
        raise ValueError(f"hydra must be a mapping with keys among {', '.join(_USED_KEYS)}")
    for key, value in node.items():
        if key not in _VALID_KEYS:
            raise unknown("key under hydra", key, _VALID_KEYS)
        if key in _MAPPING_KEYS and not isinstance(value, dict):
            hint = f"; to select one, write hydra/{key}={value}" * (key in _MAPPING_KEYS[:2])
            raise ValueError(f"hydra.{key} must be a mapping{hint}")
    for kind, valid in (("run", {"dir"}), ("sweep", {"dir", "subdir"})):
        for key in node.get(kind, {}).keys() - valid:
            raise unknown(f"key under hydra.{kind}", key, valid)
    for key in _UNSUPPORTED_KEYS:
        if select_value(node, key):
            raise ValueError(f"qgym does not support hydra.{key}; use your own @hydra.main")
    if node.get("mode") not in (None, "RUN", "MULTIRUN"):
        raise ValueError(f"hydra.mode must be RUN or MULTIRUN, got {node['mode']!r}")
    return node


def select_used_keys(node: dict[str, Any]) -> dict[str, Any]:
    """The part of Hydra's composed node that qgym reads, without the values that are unset."""
    used = {key: {} if node[key] == MISSING else node[key] for key in _USED_KEYS}
    for key in ("run", "sweep", "job"):
        used[key] = {name: value for name, value in used[key].items() if value != MISSING}
    used["job"] = {key: value for key, value in used["job"].items() if key in ("name", "config")}
    return used


def parse_plugin(node: Any, option: Any) -> Plugin:
    """`_target_` is a plugin's name or, in a file written for Hydra, its class."""
    if not isinstance(node or {}, dict):
        raise ValueError(f"to select a sampler, write hydra/sweeper/sampler={node}")
    options = dict(node or {})
    name = str(options.pop("_target_", option))
    if match := re.fullmatch(r"[\w.]+\.(\w+)(?:Launcher|Sweeper|Sampler)", name):
        name = _SUBMITIT_LAUNCHERS.get(match[1].lower(), match[1].lower())
    return Plugin(name, options)


def parse_sweeper(node: Any, option: Any) -> tuple[Plugin, list[str]]:
    """The sweeper, and its `params` as arguments."""
    name, options = parse_plugin(node, option)
    if name not in ("basic", "optuna"):
        raise unknown("sweeper", name, ["basic", "optuna"])
    params = options.pop("params", None) or {}
    for key in options.keys() - {"max_batch_size"} if name == "basic" else ():
        if key in ("n_trials", "sampler", "direction", "n_jobs"):
            raise ValueError(f"hydra.sweeper.{key} needs hydra/sweeper=optuna")
        raise unknown("key under hydra.sweeper", key, ["params"])
    if not isinstance(params, dict):
        raise ValueError("hydra.sweeper.params must map keys to values, as in seed: 1,2,3")
    arguments = []
    for key, value in params.items():
        if key.lstrip("+") == "experiment":
            raise ValueError("only the command line can sweep experiments: -m experiment=a,b")
        if value == []:
            raise ValueError(f"hydra.sweeper.params gives {key} no values")
        is_list = isinstance(value, list)
        text = f"choice({','.join(map(format_value, value))})" if is_list else as_text(value)
        arguments.append(f"{key}={text}")
    return Plugin(name, options), arguments


def find_output_key(node: dict[str, Any], is_sweep: bool) -> str | None:
    """`sweep.dir` for a sweep and `run.dir` for a single run; either if only one is set."""
    kinds = ("sweep", "run") if is_sweep else ("run", "sweep")
    return next((f"hydra.{kind}.dir" for kind in kinds if node.get(kind, {}).get("dir")), None)


def build_runtime_values(
    node: dict[str, Any], choices: dict[str, Any], arguments: list[str], job_index: int | None
) -> dict[str, Any]:
    """The values that Hydra sets under `hydra.job` and `hydra.runtime` when a job starts."""
    style = select_value(node, "job.config.override_dirname")
    style = style if isinstance(style, dict) else {}
    excluded = style.get("exclude_keys") or []
    arguments = [text for text in arguments if not re.match(r"[+~]*hydra[./]", text)]
    items = sorted(x for x in arguments if re.split("[=@]", x.lstrip("+~"))[0] not in excluded)
    dirname = (
        str(style.get("item_sep", ",")).join(items).replace("=", str(style.get("kv_sep", "=")))
    )
    job: dict[str, Any] = {"override_dirname": dirname}
    job |= {} if job_index is None else {"num": job_index, "id": str(job_index)}
    return {"job": job, "runtime": {"cwd": os.getcwd(), "choices": choices}}


def resolve_search_path(searchpath: Any) -> list[Path]:
    """The directories of `hydra.searchpath`."""
    if not (isinstance(searchpath, list) and all(isinstance(x, str) for x in searchpath)):
        raise ValueError(f"hydra.searchpath must be a list of directories, got {searchpath!r}")
    directories = []
    for entry in searchpath:
        if not entry.startswith("pkg://"):
            directories.append(Path(entry.removeprefix("file://")).expanduser())
        elif (package := entry.removeprefix("pkg://").replace("/", ".")) == "qgym.configs":
            directories.append(shipped("configs"))
        else:
            try:
                locations = getattr(find_spec(package), "submodule_search_locations", None)
            except (ImportError, ValueError):
                locations = None
            if not locations:
                raise ValueError(f"hydra.searchpath: {entry} is not an installed package")
            directories += map(Path, locations)
    return directories
