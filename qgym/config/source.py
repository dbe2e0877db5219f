"""Calls `hydra.compose` with a config source plugin that serves the files of a `ConfigLibrary`.

The plugin reads files within qgym's size limits, and translates qgym's short forms into Hydra's:
an option that is a path or only a name, an experiment without `@package`, and so on. Hydra alone
expands the defaults lists and merges the files. Importing this module imports Hydra.
"""

import posixpath
import re
from collections.abc import Iterator
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qgym.base.settings import unknown
from qgym.config.files import find_yaml, is_yaml
from qgym.config.hydra_node import PLUGIN_GROUPS, UNUSED_GROUPS, validate_hydra_node
from qgym.config.interpolation import validate_interpolation_count
from qgym.config.library import ROOT_CONFIG, ConfigFile, ConfigLibrary
from qgym.config.overrides import GROUPS, MISSING, format_value, get_name
from qgym.config.paths import map_text

GLOBAL = "_global_"
MAX_FILES = 200
_MAX_LIST_CHARACTERS = 500
_ROOT_GROUPS = (*GROUPS, "experiment")
_BUILTIN_GROUPS = (*_ROOT_GROUPS, *PLUGIN_GROUPS, *UNUSED_GROUPS)
_ALIAS = re.compile(r"qgym_alias_\d+")
# By group and name of a section: True keeps only its parameters, and False omits it.
SectionFilter = dict[tuple[str, Any], bool]
_active: ContextVar["Translator"] = ContextVar("translator")


def _is_override(entry: Any) -> bool:
    return isinstance(entry, dict) and "override" in next(iter(entry)).split()[:-1]


def _join_path(directory: str, name: str) -> str:
    """The absolute config path of a defaults entry, which is relative unless it starts with /."""
    return posixpath.join("/", directory, name)[1:]


class Translator:
    """The state of one composition.

    A *section* is the key env, policy or agent in a file outside that group.

    Attributes:
        listed_groups: The groups in the defaults lists that Hydra loaded.
        loaded_files: The configs that Hydra loaded.
        origins: For each top-level key, a file that sets it.
        section_names: For each group, the names of its sections; None for a null section.
    """

    def __init__(self, library: ConfigLibrary, section_filter: SectionFilter) -> None:
        self.library, self.section_filter = library, section_filter
        self.listed_groups: set[str | None] = {*_BUILTIN_GROUPS}
        self.loaded_files: list[ConfigFile] = []
        self.origins: dict[str, Path | None] = {}
        self.section_names: dict[str, set[Any]] = {}
        # By config path, the group and option that it stands for; by alias, an included file.
        self._options: dict[str, tuple[str, Any]] = {}
        self._includes: dict[str, ConfigFile] = {}
        self._translations: dict[str, ConfigFile | None] = {}
        self._long_lists: dict[str, Any] = {}
        self._aliases: dict[str, str] = {}
        self._primary = ""

    def compose(
        self, primary: Path | None, selections: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The composed config, and the option of each group. A key of `selections` may have `+`."""
        self._primary = self._include_file(self.library.read_file(primary or ROOT_CONFIG))
        overrides = []
        for key, option in selections.items():
            encoded = self._encode_option(key.lstrip("+").partition("@")[0], option)
            overrides.append(f"~{key}" if option is None else f"{key}={format_value(encoded)}")
        Plugins.instance().register(_Source)
        Plugins.instance().register(_SearchPath)
        token = _active.set(self)
        try:
            with hydra.initialize_config_dir(str(ROOT_CONFIG.parent), "qgym", version_base="1.3"):
                composed = hydra.compose(self._primary, overrides, return_hydra_config=True)
        except MissingConfigException as error:
            group, _, name = str(error.missing_cfg_file).rpartition("/")
            raise unknown(group or "config", name, self.library.list_options(group)) from None
        except HydraException as error:
            names = {alias: name.strip("'") for name, alias in self._aliases.items()}
            message = _ALIAS.sub(lambda m: names[m[0]], str(error) or str(error.__cause__))
            raise ValueError(" ".join(message.split())) from None
        finally:
            _active.reset(token)
        config: Any = OmegaConf.to_container(composed, enum_to_str=True)
        config = map_text(config, lambda _, text: self._long_lists.get(text, text))
        choices = {
            key: self._options.get(f"{key.partition('@')[0]}/{option}", (key, option))[1]
            for key, option in config["hydra"].pop("runtime")["choices"].items()
        }
        return config, choices

    def _make_alias(self, name: object) -> str:
        return self._aliases.setdefault(str(name), f"qgym_alias_{len(self._aliases)}")

    def _include_file(self, file: ConfigFile) -> str:
        self._includes[alias := self._make_alias(file.path)] = file
        return alias

    def _encode_option(self, group: str, option: Any) -> Any:
        """Register `group=option`, and return the option's name for Hydra."""
        if not (group in _BUILTIN_GROUPS or self.library.is_group(group)):
            name = posixpath.basename(group)
            raise unknown("config group", group if name in _ROOT_GROUPS else name, _BUILTIN_GROUPS)
        if isinstance(option, list):
            return [self._encode_option(group, item) for item in option]
        if option is None:
            return None
        # Hydra would validate a plugin's options against the schema of the same name.
        is_valid = group not in PLUGIN_GROUPS and re.fullmatch(r"\w[\w/-]*", str(option))
        name = str(option) if is_valid else self._make_alias(f"'{option}'")
        self._options[f"{group}/{name}"] = group, option
        return name

    def _get_directory(self, config_path: str) -> str:
        """The config path that the entries of this config's defaults list are relative to."""
        return self._options.get(config_path, [posixpath.dirname(config_path)])[0]

    def _read_config(self, config_path: str) -> ConfigFile | None:
        if file := self._includes.get(posixpath.basename(config_path)):
            return file
        group, option = self._options.get(config_path, posixpath.split(config_path))
        if option == MISSING:
            return ConfigFile({})
        if group in _ROOT_GROUPS and config_path in self._options:
            file = self.library.read_option(group, option)
            return file._replace(package=file.package or GLOBAL) if group == "experiment" else file
        if path := self.library.find_file(f"{group}/{option}"):
            return self.library.read_file(path)
        if group in PLUGIN_GROUPS and config_path in self._options:
            # Only the name: the plugin need not be installed, and its defaults stay out.
            defaults = ({"sampler": None},) if group == "hydra/sweeper" else ()
            return ConfigFile({"_target_": option}, defaults)
        return ConfigFile({}) if group in UNUSED_GROUPS else None

    def find_config(self, config_path: str) -> ConfigFile | None:
        """The config at a path, with its defaults list in Hydra's form."""
        if config_path not in self._translations:
            if file := self._read_config(config_path):
                directory = self._get_directory(config_path)
                entries = [self._translate_entry(entry, file, directory) for entry in file.defaults]
                file = file._replace(defaults=tuple(sorted(entries, key=_is_override)))
            self._translations[config_path] = file
        return self._translations[config_path]

    def _translate_entry(self, entry: Any, file: ConfigFile, directory: str) -> Any:
        if isinstance(entry, str):
            name, separator, package = entry.partition("@")
            return self._translate_include(name, file, directory) + separator + package
        if not (isinstance(entry, dict) and len(entry) == 1 and next(iter(entry)).strip()):
            raise ValueError(f"{file.path}: expected a name or `group: option`, got {entry!r}")
        ((key, option),) = entry.items()
        *keywords, target = key.split()
        group, absolute = _join_path(directory, target.partition("@")[0]), target.lstrip("/")
        # These groups are already in the defaults list, so selecting one can only be an override.
        if absolute in PLUGIN_GROUPS or (absolute in GROUPS and directory == "experiment"):
            group = absolute
            key = " ".join([*dict.fromkeys([*keywords, "override"]), f"/{group}"])
        if "optional" in keywords or "${" in str(option):
            return {key: option}
        if file.path and is_yaml(option) and (sibling := find_yaml(f"{file.path.parent}/{option}")):
            option = str(sibling.absolute()) if group in _ROOT_GROUPS else option
        return {key: self._encode_option(group, option)}

    def _translate_include(self, name: str, file: ConfigFile, directory: str) -> str:
        """A file may include a sibling outside the library, or the library file that it shadows."""
        if name == "_self_" or "${" in name or file.path is None:
            return name
        if directory in PLUGIN_GROUPS:
            return self._encode_option(directory, name)
        paths = list(self.library.find_files(_join_path(directory, name)))
        sibling = (
            None if self.library.contains(file.path) else find_yaml(f"{file.path.parent}/{name}")
        )
        others = (p for p in (sibling, *paths) if p and p.resolve() != file.path.resolve())
        path = next(others, None)
        if path is None or [path] == paths[:1]:
            return name.rpartition(".")[0] if is_yaml(name) else name
        return self._include_file(self.library.read_file(path))

    def _walk_defaults(self, config_path: str, recursive: bool = True) -> Iterator[str | None]:
        """For each entry of a defaults list, the group that it adds, if any."""
        file = self.find_config(config_path)
        for entry in (entry for entry in (file.defaults if file else ()) if entry != "_self_"):
            key, option = (entry, "") if isinstance(entry, str) else next(iter(entry.items()))
            target = _join_path(self._get_directory(config_path), key.split(" ")[-1])
            yield None if isinstance(entry, str) or _is_override(entry) else target
            for name in (option if isinstance(option, list) else [option]) if recursive else ():
                yield from self._walk_defaults(f"{target.partition('@')[0]}/{name}".rstrip("/"))

    def _complete_primary(self, defaults: list[Any], groups: list[str | None]) -> list[Any]:
        """Add the groups of the command line that the primary config's defaults tree lacks."""
        root_defaults = self.library.read_file(ROOT_CONFIG).defaults
        options = {k: v for e in root_defaults if isinstance(e, dict) for k, v in e.items()}
        absent = [group for group in _ROOT_GROUPS if group not in groups]
        plugins = tuple({f"override /hydra/{kind}": "basic"} for kind in ("launcher", "sweeper"))
        entries: list[Any] = [self._include_file(ConfigFile({}, plugins))]
        entries += [{g: self._encode_option(g, options[g])} for g in absent if g in GROUPS]
        entries += defaults + ["_self_"] * ("_self_" not in defaults)
        entries += [{"experiment": None}] * ("experiment" in absent)
        return sorted(entries, key=_is_override)

    def _filter_sections(self, body: dict[str, Any], own_group: str) -> None:
        for group in body.keys() & set(GROUPS) - {own_group}:
            section = body[group]
            if isinstance(section, str) and section != MISSING and "${" not in section:
                section = body[group] = {"name": section}
            name = get_name(section) if isinstance(section, dict) else section
            if not (isinstance(name, str) or section is None) or name == MISSING:
                continue
            self.section_names.setdefault(group, set()).add(name)
            if (keep := self.section_filter.get((group, name))) is False:
                del body[group]
            elif keep:
                body[group] = {key: value for key, value in section.items() if key != "name"}

    def load_config(self, config_path: str) -> tuple[dict[str, Any], str | None]:
        """The content and the package that Hydra is given for a config."""
        file = self.find_config(config_path)
        assert file is not None
        groups = list(islice(self._walk_defaults(config_path), MAX_FILES + 1))
        if len(groups) > MAX_FILES:
            raise ValueError(f"{file.path}: defaults are circular, or name over {MAX_FILES} files")
        self.listed_groups.update(self._walk_defaults(config_path, recursive=False))
        self.loaded_files.append(file)
        validate_interpolation_count([loaded.body for loaded in self.loaded_files])
        body, defaults = dict(file.body), list(file.defaults)
        directory = self._get_directory(config_path)
        package = file.package or (GLOBAL if directory in ("", "experiment") else directory)
        if package == GLOBAL:
            body.pop("command", None)
            self._filter_sections(body, directory.partition("/")[0])
            # The library serves the search path. Hydra's own sources have no size limits.
            if node := validate_hydra_node(body.pop("hydra", None)):
                body["hydra"] = {key: value for key, value in node.items() if key != "searchpath"}
        for key in body if package == GLOBAL else re.split("[./]", package)[:1]:
            self.origins.setdefault(key, file.path)
        if config_path == self._primary:
            defaults = self._complete_primary(defaults, groups)
        return {"defaults": defaults, **self._replace_long_lists(body)}, file.package

    def _replace_long_lists(self, node: Any) -> Any:
        """OmegaConf is slow on data such as a sample of sizes, and never merges inside a list."""
        if isinstance(node, dict):
            return {k: x if k == "hydra" else self._replace_long_lists(x) for k, x in node.items()}
        if isinstance(node, list) and len(repr(node)) > _MAX_LIST_CHARACTERS:
            self._long_lists[placeholder := f"qgym_list_{len(self._long_lists)}"] = node
            return placeholder
        return node


class _Source(ConfigSource):
    """Hydra instantiates and copies its sources, so the state is in the active `Translator`."""

    @staticmethod
    def scheme() -> str:
        return "qgym"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return config_path in _BUILTIN_GROUPS or _active.get().library.is_group(config_path)

    def is_config(self, config_path: str) -> bool:
        return _active.get().find_config(config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        content, package = _active.get().load_config(config_path)
        try:
            config = OmegaConf.create(content)
        except OmegaConfBaseException as error:
            cause = str(error).splitlines()[0]
            raise ValueError(f"invalid interpolation in '{error.full_key}': {cause}") from None
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def list(self, config_path: str, results_filter: Any) -> list[str]:
        return sorted(_active.get().library.list_options(config_path))


class _SearchPath(SearchPathPlugin):
    """Has no effect on other uses of Hydra in the same process."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if _active.get(None) is not None:
            search_path.prepend("qgym", "qgym://")
