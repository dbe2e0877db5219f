"""Turns a command line into group selections for Hydra, and applies its values to the result."""

import copy
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qgym.config.hydra_node import select_used_keys
from qgym.config.library import ROOT_CONFIG, ConfigFile, ConfigLibrary, strip_env_id
from qgym.config.overrides import (
    GROUPS,
    MISSING,
    NAMED_KEYS,
    Override,
    apply_overrides,
    get_name,
    is_unnamed,
    merge_configs,
)
from qgym.config.paths import make_paths_absolute
from qgym.config.source import SectionFilter, Translator

# The option of each selected group. None removes the group.
Selections = dict[str, Any]


class Composition(NamedTuple):
    """`choices` has the option of each group, and `origins` a file that sets each top-level key."""

    config: dict[str, Any]
    choices: dict[str, Any]
    origins: dict[str, Path | None]


class Composer:
    """With `for_jobs=False` the config is left as Hydra composed it, for `--cfg`."""

    def __init__(self, library: ConfigLibrary, for_jobs: bool = True) -> None:
        self.library, self.for_jobs = library, for_jobs
        self.warnings: dict[str, None] = {}
        self._default_values = library.read_file(ROOT_CONFIG).body
        self._cache: dict[str, Composition] = {}

    def is_selection(self, override: Override) -> bool:
        """Whether an argument selects an option of a config group, or else sets a value."""
        key, value = override.key, next(iter(override.values), None)
        if key in GROUPS:
            return not is_unnamed(value)
        if key == "experiment" or "/" in key or "@" in key:
            return True
        if isinstance(value, dict) or not self.library.is_group(key) or key == "hydra":
            return False
        # A directory may be called "out" or "policies" for other reasons.
        options = value if isinstance(value, list) and key not in NAMED_KEYS else [value]
        exists = bool(options) and all(self.library.find_file(f"{key}/{x}") for x in options)
        has_default = key in self._default_values and bool(override.values)
        return exists or (not has_default and bool(self.library.list_options(key)))

    def compose(
        self, primary: Path | None, overrides: list[Override], allow_missing: bool = False
    ) -> Composition:
        """`primary` is the file of `--config-name`. `allow_missing` admits unselected groups."""
        selections: Selections = {}
        values = []
        for override in overrides:
            key, value = override.key, next(iter(override.values), None)
            if not self.is_selection(override):
                values.append(override)
            elif key in GROUPS and isinstance(value, dict):
                selections[key] = value["name"]
                parameters = {k: x for k, x in value.items() if k != "name"}
                values.insert(0, override.with_value(parameters))
            else:
                selections[key] = value
        config, choices, origins = self._compose_files(primary, selections)
        # `env.name=dispatch` selects `env=dispatch`, unless the env has that name or none.
        for override in list(values):
            group, _, parameter = override.key.partition(".")
            if group in GROUPS and parameter == "name" and override.values:
                is_unnamed_file = choices.get(group) and is_unnamed(config[group])
                if get_name(config[group]) != override.values[0] and not is_unnamed_file:
                    selections[group] = override.values[0]
                    values.remove(override)
                    config, choices, origins = self._compose_files(primary, selections)
        apply_overrides(config, values)
        for group, option in () if allow_missing else choices.items():
            if option == MISSING:
                raise ValueError(f"{group} is missing (???): give {group}=<option>")
            if group in GROUPS and option:
                self._require_name(group, option, config[group])
        return Composition(config, choices, origins)

    def compose_option(self, group: str, option: Any) -> dict[str, Any]:
        """The config of one env, policy or agent, from a name, a path or a mapping with a name."""
        name = get_name(option) if isinstance(option, dict) else option
        file = self.library.read_option(group, option if name is None else name)
        config = self._load_option(group, name)
        self._require_name(group, name, config)
        config = _add_label(group, config, file)
        if isinstance(option, dict):
            return merge_configs(config, {k: x for k, x in option.items() if k != "name"})
        return config

    def _load_option(self, group: str, option: Any) -> Any:
        if not isinstance(option, list):
            file = self.library.read_option(group, option)
            if not (file.defaults or file.package):
                return copy.deepcopy(file.body)
        return self._compose_files(None, dict.fromkeys(GROUPS) | {group: option}).config[group]

    def _require_name(self, group: str, option: Any, config: Any) -> None:
        if not is_unnamed(config):
            return
        file = self.library.read_option(group, option[-1] if isinstance(option, list) else option)
        if file.path and "name" not in file.body:
            example = {"env": "routing", "policy": "jsq", "agent": "ppo"}[group]
            fault = "has no name" if file.body or file.defaults else "is empty"
            raise ValueError(f"{file.path} {fault}; it needs a key such as `name: {example}`")

    def _compose_files(self, primary: Path | None, selections: Selections) -> Composition:
        """A stored run's config is complete, so it replaces values and brings in no other file."""
        selections, stored_files = dict(selections), []
        if primary and _is_stored_run(file := self.library.read_file(primary)):
            primary, stored_files = None, [file]
        experiment = selections.get("experiment")
        is_single = isinstance(experiment, str) and experiment != MISSING
        if is_single and _is_stored_run(file := self.library.read_option("experiment", experiment)):
            del selections["experiment"]
            stored_files.append(file)
        if (key := repr((primary, selections))) not in self._cache:
            self._cache[key] = self._compose_with_hydra(primary, selections)
        config, choices, origins = self._cache[key]
        config = copy.deepcopy(config)
        for file in stored_files:
            for key, value in copy.deepcopy(file.body).items():
                name = _normalise_name(get_name(value))
                if key in selections and (not name or name != _normalise_name(selections[key])):
                    continue
                if key != "command":
                    config[key], origins = value, {key: file.path, **origins}
        return Composition(config, choices, origins)

    def _run_hydra(
        self, primary: Path | None, selections: Selections, section_filter: SectionFilter
    ) -> tuple[dict[str, Any], dict[str, Any], Translator]:
        """Hydra needs `+` for a group that no defaults list has, and refuses it for any other."""
        translator = Translator(self.library, section_filter)
        try:
            return *translator.compose(primary, selections), translator
        except ValueError:
            absent = [k for k in selections if k[0] != "+" and k not in translator.listed_groups]
            if not absent:
                raise
        # The outermost group comes first, since its file may list the others.
        appended = min(absent, key=lambda key: key.count("/"))
        selections = {"+" * (key == appended) + key: x for key, x in selections.items()}
        return self._run_hydra(primary, selections, section_filter)

    def _compose_with_hydra(self, primary: Path | None, selections: Selections) -> Composition:
        """Compose, and compose again if a section's name is not that of the group's option.

        Hydra would mix the parameters of the two. Instead, a typed option replaces the sections
        with another name, and otherwise the last section's name selects the option.
        """
        resolved = dict(selections)
        config, choices, translator = self._run_hydra(primary, resolved, {})
        section_filter: SectionFilter = {}
        for group, names in translator.section_names.items():
            option = resolved.get(group, choices.get(group))
            option_name = get_name(self._load_option(group, option)) if option else None
            name = get_name(config.get(group))
            if (option and not option_name) or (group not in resolved and name is None):
                continue
            if group not in resolved and name != option_name:
                option = resolved[group] = name
                option_name = get_name(self._load_option(group, name))
            accepted = [_normalise_name(x) for x in (option, option_name) if x]
            if option != choices.get(group) or names != {option_name}:
                section_filter |= {(group, x): _normalise_name(x) in accepted for x in names}
        if section_filter:
            config, choices, translator = self._run_hydra(primary, resolved, section_filter)
        config = self._default_values | dict.fromkeys(GROUPS) | config
        config["hydra"] = select_used_keys(config["hydra"])
        for group in GROUPS if self.for_jobs else ():
            if isinstance(option := choices.get(group), str) and option != MISSING:
                file = self.library.read_option(group, option)
                config[group] = _add_label(group, config[group], file)
            self._drop_stale_parameters(group, config[group], translator.loaded_files)
        return Composition(config, choices, translator.origins)

    def _drop_stale_parameters(self, group: str, config: Any, files: list[ConfigFile]) -> None:
        """Hydra merges `{name: gamma}` into `{name: erlang, phases: 3}` and keeps `phases`.

        Such a parameter is dropped if the new distribution would reject it or has that default.
        Any other keeps Hydra's value, with a warning.
        """
        declared = [pair for file in files for pair in _walk_mappings(file.body)]
        for key, mapping in _walk_mappings(config):
            own: set[str] = set()
            foreign: set[str] = set()
            for other in (other for other_key, other in declared if other_key == key):
                (own if get_name(other) in (None, get_name(mapping)) else foreign).update(other)
            if not (stale := (foreign - own) & mapping.keys()):
                continue
            if (defaults := _find_parameter_defaults(get_name(mapping))) is None:
                continue
            for parameter in sorted(stale):
                if mapping[parameter] in (None, defaults.get(parameter, mapping[parameter])):
                    del mapping[parameter]
                else:
                    self.warnings[
                        f"{group}: {key}.{parameter}={mapping[parameter]} is inherited from a "
                        f"file in which {key} is not {mapping['name']}; set it, or set it to null."
                    ] = None


def _walk_mappings(node: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each mapping that is nested in mappings, with its key."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, dict):
            yield key, value
            yield from _walk_mappings(value)


def _find_parameter_defaults(name: Any) -> dict[str, Any] | None:
    """The parameters of the distribution or arrival process `name`, with their defaults."""
    # This imports Numba, which most compositions do not need.
    from qgym import workload

    for cls in vars(workload).values():
        if isinstance(cls, type) and name is not None and vars(cls).get("name") == name:
            return {field.name: field.default for field in dataclasses.fields(cls)}
    return None


def _is_stored_run(file: ConfigFile) -> bool:
    return "command" in file.body and not file.defaults


def _add_label(group: str, config: Any, file: ConfigFile) -> Any:
    """The row of a policy or agent file is labelled with the file's stem."""
    if group == "env" or file.path is None or get_name(config) in (None, file.path.stem):
        return config
    return {**config, "label": config.get("label", file.path.stem)}


def _normalise_name(name: Any) -> Any:
    """A system's name equals its id, and all paths of one file are equal."""
    return make_paths_absolute({"name": strip_env_id(name)}, Path.cwd())["name"]
