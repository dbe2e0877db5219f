"""Expands a command line into the resolved config of each job."""

import math
import os
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from qgym.config import hydra_node
from qgym.config.composer import Composer, Composition
from qgym.config.hydra_node import Plugin, parse_plugin
from qgym.config.interpolation import Resolver
from qgym.config.invocation import Invocation, Job, Tuning
from qgym.config.job_config import build_job_config, find_code_references, find_requested_code
from qgym.config.keys import COMMON, KEYS, OUTPUT_KEYS, Output, check_unused_keys
from qgym.config.library import ConfigLibrary
from qgym.config.overrides import (
    GROUPS,
    MAX_JOBS,
    Override,
    format_value,
    get_name,
    is_unnamed,
    parse_override,
    select_value,
)
from qgym.storage.run_folder import job_folders

_SUBDIR = "hydra.sweep.subdir"


class _ResolvedJob(NamedTuple):
    """A job, its keys of `Output`, its `hydra.sweep.subdir`, and its unresolved config."""

    job: Job
    output: dict[str, Any]
    subdir: str | None
    composed: dict[str, Any]


def _deduplicate_overrides(overrides: list[Override]) -> list[Override]:
    """Keep the last argument for each key, and a later one that deletes or extends its value."""
    latest: dict[tuple[str, bool], Override] = {}
    for override in overrides:
        _, key, values, _ = override
        is_amendment = not values or (key in GROUPS and is_unnamed(values[0]))
        latest.pop((key, True), None)
        if not values and (key, False) in latest and latest[key, False].is_sweep:
            del latest[key, False]
        latest[key, is_amendment] = override
    return list(latest.values())


def _expand_grid(overrides: list[Override]) -> Iterator[tuple[list[Override], dict[str, Any]]]:
    """The arguments and the point of each job."""
    overrides = _deduplicate_overrides(overrides)
    axes = [override for override in overrides if override.is_sweep]
    if (count := math.prod(len(axis.values) for axis in axes)) > MAX_JOBS:
        raise ValueError(f"a sweep may have {MAX_JOBS:,} jobs, and this one has {count:,}")
    for values in product(*(axis.values for axis in axes)):
        point = {axis.key: value for axis, value in zip(axes, values, strict=True)}
        yield [o.with_value(point[o.key]) if o.is_sweep else o for o in overrides], point


def _is_interval(override: Override) -> bool:
    return override.is_sweep and hasattr(override.values[0], "end")


def _drop_replaced_values(
    point: dict[str, Any], overrides: list[Override], stored: dict[str, Any], config: dict[str, Any]
) -> dict[str, Any]:
    """The point of a stored job, without the values that the command line replaces."""
    keys = [override.key.removesuffix(".name") for override in overrides]
    return {
        key: value
        for key, value in point.items()
        if key.removesuffix(".name") not in keys
        and (
            select_value(stored, key) == select_value(config, key)
            or not any(key.startswith(f"{parent}.") for parent in keys)
        )
    }


class CommandLine:
    """Imports none of the user's code, and writes nothing."""

    def __init__(
        self,
        command: str,
        arguments: Sequence[str],
        multirun: bool = False,
        config_directories: Sequence[str] = (),
        config_name: str | None = None,
        trust: bool = False,
    ) -> None:
        self.command, self.multirun, self.trust = command, multirun, trust
        self.library, self.resolver = ConfigLibrary(config_directories), Resolver()
        self.composer = Composer(self.library)
        self.primary = self.library.find_experiment(config_name, "") if config_name else None
        self._extend_search_path([parse_override(x) for x in arguments if "searchpath" in x])
        self.overrides = list(map(self._parse_argument, arguments))
        self.warnings = self.composer.warnings

    def _extend_search_path(self, overrides: list[Override]) -> None:
        values = [o.values[0] for o in overrides if o.key == "hydra.searchpath" and o.values]
        body = self.library.read_file(self.primary).body if self.primary else {}
        if not values and isinstance(node := body.get("hydra"), dict) and node.get("searchpath"):
            self._require_trust("a search path")
            values = [node["searchpath"]]
        for searchpath in values[-1:]:
            resolved = self.resolver.resolve_keys({**body, "paths": searchpath}, ["paths"], {})
            self.library.directories += hydra_node.resolve_search_path(resolved["paths"])

    @property
    def _is_untrusted(self) -> bool:
        return bool(self.library.untrusted_paths) and not self.trust

    def _require_trust(self, subject: str) -> None:
        if self._is_untrusted:
            path = self.library.untrusted_paths[0]
            raise ValueError(
                f"{path} names {subject} that would run here; add --trust if it is yours"
            )

    def _parse_argument(self, text: str) -> Override:
        _, key, values, is_sweep = override = parse_override(text)
        root = key.partition(".")[0]
        if root == "experiment" != key:
            raise ValueError(f"write {key.partition('.')[2]}= without 'experiment.'")
        if is_sweep and root.partition("/")[0] in COMMON and not root.startswith("experiment"):
            raise ValueError(f"{key} takes one value, and cannot be swept")
        if not (is_sweep and hasattr(values[0], "exclude")):
            return override
        options = self.library.list_options(key.partition("@")[0])
        if not (matches := values[0].filter(sorted(options))):
            raise ValueError(f"{text} matches no file of the group (known: {', '.join(options)})")
        text = f"{text.partition('=')[0]}=choice({','.join(map(format_value, matches))})"
        return Override(text, key, matches, True)

    def _build_runtime(
        self, composition: Composition, overrides: list[Override], job_index: int | None = None
    ) -> dict[str, Any]:
        node = hydra_node.validate_hydra_node(composition.config.get("hydra"))
        arguments = [override.text for override in overrides]
        return hydra_node.build_runtime_values(node, composition.choices, arguments, job_index)

    def _check_keys(self, composition: Composition, overrides: list[Override]) -> None:
        typed = {
            override.key.partition(".")[0]: override.text.startswith("+")
            for override in overrides
            if override.key in GROUPS or not self.composer.is_selection(override)
        }
        config, _, origins = composition
        self.warnings |= dict.fromkeys(check_unused_keys(self.command, config, origins, typed))

    def _expand_experiments(self) -> Iterator[tuple[list[Override], dict[str, Any] | None]]:
        """The arguments and the point of each experiment. A stored sweep has one for each job."""
        selection = next((o for o in reversed(self.overrides) if o.key == "experiment"), None)
        if selection is None or selection.values in ([], [None]):
            yield self.overrides, None
            return

        def replace_experiment(option: Any, source: Any) -> list[Override]:
            replacement = selection.with_value(option)._replace(values=[source])
            return [replacement if o.key == "experiment" else o for o in self.overrides]

        for option in selection.values:
            point = {"experiment": option} if selection.is_sweep else None
            path = None if isinstance(option, list) else self.library.find_experiment(option)
            stored_jobs = job_folders(path.parent) if path and not path.exists() else []
            for directory, stored_point in stored_jobs:
                if directory.exists():
                    overrides = replace_experiment(option, str(directory.absolute()))
                    yield overrides, {**(point or {}), **stored_point}
            if not stored_jobs:
                yield replace_experiment(option, option), point

    def _configure_plugins(self, typed: list[Override], invocation: Invocation) -> list[Override]:
        """Set the launcher and the sweeper. Returns the arguments, with the sweeper's `params`."""
        # The parameters of a group may be valid only for the options that are still to be swept.
        prefixes = tuple(f"{group}." for group in GROUPS)
        fixed = [
            o
            for o in _deduplicate_overrides(typed)
            if not (o.is_sweep or o.key.startswith(prefixes))
        ]
        config, choices, _ = composition = self.composer.compose(self.primary, fixed, True)
        runtime, node = self._build_runtime(composition, fixed), config.get("hydra") or {}
        resolve = partial(self.resolver.resolve_keys, config, hydra=runtime)
        launcher = parse_plugin(node.get("launcher"), choices.get("hydra/launcher") or "basic")
        sweeper, params = hydra_node.parse_sweeper(
            resolve(["hydra.sweeper"])["hydra.sweeper"], choices.get("hydra/sweeper") or "basic"
        )
        if self._is_untrusted:
            self._check_plugin_trust(launcher, sweeper, fixed)
        # The launcher itself resolves the options that reference Hydra's runtime values.
        keys = [
            f"hydra.launcher.{k}" for k, x in launcher.options.items() if "${hydra" not in str(x)
        ]
        resolved = {key.split(".", 2)[2]: value for key, value in resolve(keys).items()}
        invocation.launcher, invocation.launcher_options = (
            launcher.name,
            launcher.options | resolved,
        )
        multirun = self.multirun or node.get("mode") == "MULTIRUN"
        for key in (o.key for o in self.overrides if o.is_sweep and not multirun):
            raise ValueError(
                f"{key} has several values: add -m to sweep over them, "
                f"or write a list as {key}=[a,b]"
            )
        params = [] if node.get("mode") == "RUN" and not multirun else params
        invocation.sweep |= multirun or bool(params)
        overrides = _deduplicate_overrides([*map(self._parse_argument, params), *typed])
        if sweeper.name == "optuna":
            sampler = sweeper.options.pop("sampler", None)
            sampler = parse_plugin(sampler, choices.get("hydra/sweeper/sampler") or "tpe")
            return self._configure_optuna(sweeper, sampler, overrides, invocation)
        for text in (o.text for o in overrides if _is_interval(o)):
            raise ValueError(f"{text} needs hydra/sweeper=optuna; a grid takes 1,2,3 or range(...)")
        return overrides

    def _configure_optuna(
        self, sweeper: Plugin, sampler: Plugin, overrides: list[Override], invocation: Invocation
    ) -> list[Override]:
        """Returns the arguments of one corner of the search space, to validate the config."""
        if self.command not in ("evaluate", "train", "solve"):
            raise ValueError(f"Optuna tunes evaluate, train or solve, and not {self.command}")
        if not (space := [override.text for override in overrides if override.is_sweep]):
            example = "-m 'policy.threshold=int(interval(1,20))'"
            raise ValueError(f"Optuna needs values to search among, as in {example}")
        build_trial = partial(self._build_trial, overrides, invocation)
        invocation.tuning = Tuning(sweeper.options, sampler, space, build_trial)
        return [
            o.with_value(o.values[0].start if _is_interval(o) else o.values[0]) if o.is_sweep else o
            for o in overrides
        ]

    def _check_plugin_trust(self, launcher: Plugin, sweeper: Plugin, typed: list[Override]) -> None:
        """A launcher's options can contain shell commands, and a sweeper's can name functions."""
        overrides = [o for o in typed if o.key.startswith("hydra") and o.values]
        requested = self.composer.compose(None, overrides).config.get("hydra") or {}
        if launcher.options != parse_plugin(requested.get("launcher"), None).options:
            self._require_trust("launcher settings")
        sampler = parse_plugin(sweeper.options.get("sampler"), None).options
        if "_target_" in repr({**sweeper.options, "sampler": sampler}):
            self._require_trust("sweeper settings")

    def _resolve_job(
        self, overrides: list[Override], point: dict[str, Any], index: int | None
    ) -> _ResolvedJob:
        """`index` is None for a single run."""
        composition = self.composer.compose(self.primary, overrides)
        self._check_keys(composition, overrides)
        composed, runtime = composition.config, self._build_runtime(composition, overrides, index)
        resolve = partial(self.resolver.resolve_keys, composed, hydra=runtime)
        keys = [*KEYS[self.command], *(key for key in OUTPUT_KEYS if key in composed)]
        values = resolve(keys + [_SUBDIR] * (index is not None))
        output_key = hydra_node.find_output_key(composed.get("hydra") or {}, index is not None)
        if values.get("out") == "auto" and output_key:
            values["out"] = resolve([output_key])[output_key]
        for group in values.keys() & GROUPS:
            # An interpolated name selects its option only after resolution.
            is_interpolated = "${" in str(get_name(composed[group])) and get_name(values[group])
            if is_interpolated or isinstance(values[group], str):
                values[group] = self.composer.compose_option(group, values[group])
        config = build_job_config(self.command, values, self.composer)
        if self._is_untrusted and (code := find_code_references(config)):
            typed_keys = {override.key for override in self.overrides} - {"experiment"}
            typed = [override for override in overrides if override.key in typed_keys]
            for name in sorted(code - find_requested_code(typed, self.composer)):
                self._require_trust(f"code ({name})")
        output = {key: values[key] for key in OUTPUT_KEYS if key in values}
        if type(output.get("out")) in (int, float):
            output["out"] = str(output["out"])
        if output.get("out") == "":
            raise ValueError("out is empty; give a directory, or out=null to store nothing")
        subdir = None if values.get(_SUBDIR) is None else str(values[_SUBDIR])
        return _ResolvedJob(Job(config, point), output, subdir, composed)

    def _build_trial(
        self, overrides: list[Override], invocation: Invocation, index: int, trial: Sequence[str]
    ) -> tuple[Job, Path | None]:
        proposed = list(map(self._parse_argument, trial))
        point = {override.key: override.values[0] for override in proposed}
        job, output, subdir, _ = self._resolve_job(
            _deduplicate_overrides(overrides + proposed), point, index
        )
        if output.get("out", "auto") != invocation.output.out:
            raise ValueError(f"Optuna's trials share one out; {_SUBDIR} names their directories")
        return job, None if subdir is None else Path(subdir)

    def build_invocation(self) -> Invocation:
        invocation = Invocation(self.command, [], Output(), self.command == "frontier")
        jobs: list[_ResolvedJob] = []
        seen: set[str] = set()
        for typed, base_point in self._expand_experiments():
            invocation.sweep |= base_point is not None
            grid = self._configure_plugins(typed, invocation)
            if invocation.tuning and base_point is not None:
                raise ValueError("Optuna takes one experiment, and no stored sweep")
            base_point, stored = base_point or {}, {}
            if base_point:
                experiment = [override for override in typed if override.key == "experiment"]
                stored = self.composer.compose(self.primary, experiment, allow_missing=True).config
            for overrides, point in _expand_grid(grid):
                resolved = self._resolve_job(
                    overrides, point, len(jobs) if invocation.sweep else None
                )
                retained = {k: value for k, value in base_point.items() if k == "experiment"}
                retained |= _drop_replaced_values(base_point, typed, stored, resolved.composed)
                job = Job(resolved.job.config, retained | point)
                # Stored jobs that differed only in a replaced value are now duplicates.
                if not base_point.keys() <= retained.keys() - point.keys():
                    if repr(job) in seen:
                        continue
                    seen.add(repr(job))
                jobs.append(resolved._replace(job=job, composed={}))
        if not jobs:
            raise ValueError("the stored sweep has no job to repeat")
        invocation.jobs, invocation.warnings = [resolved.job for resolved in jobs], self.warnings
        _assign_directories(invocation, jobs)
        return invocation

    def list_composed_configs(self, part: str, package: str | None, resolve: bool) -> list[Any]:
        """What `--cfg` prints: the config as Hydra composes it, for each point of a typed sweep."""
        composer, views = Composer(self.library, for_jobs=False), []
        for typed, _ in self._expand_experiments():
            for overrides, _ in _expand_grid([o for o in typed if not _is_interval(o)]):
                composition = composer.compose(self.primary, overrides)
                self._check_keys(composition, overrides)
                config, runtime = composition.config, self._build_runtime(composition, overrides)
                keys = [key for key in config if config[key] is not None or key not in GROUPS]
                keys = [k for k in keys if part == "all" or (k == "hydra") == (part == "hydra")]
                view = {key: config[key] for key in keys}
                if resolve:
                    view = self.resolver.resolve_keys(config, keys, runtime, required=False)
                for key in package.split(".") if package and package != "_global_" else ():
                    if not (isinstance(view, dict) and key in view):
                        raise ValueError(f"the config has no package '{package}'")
                    view = view[key]
                views.append(view)
        return views


def _assign_directories(invocation: Invocation, jobs: list[_ResolvedJob]) -> None:
    """Set `invocation.output` and `invocation.job_directories`."""
    outs = [Output.create(out=job.output.get("out", "auto")).out for job in jobs]
    directories = [None if job.subdir is None else Path(job.subdir) for job in jobs]
    out = outs[-1]
    if len(set(outs)) > 1:
        paths = {x: os.path.expanduser(x) for x in outs if x is not None and x != "auto"}
        for index, x in enumerate(outs):
            if x in paths:
                directories[index] = Path(paths[x], jobs[index].subdir or "").absolute()
        invocation.has_separate_outputs = True
        if len(paths) == len(set(outs)):
            out = os.path.commonpath([os.path.abspath(path) for path in paths.values()])
            out = os.path.relpath(out) if Path(out).is_relative_to(Path.cwd()) else out
        else:
            out = "auto" if "auto" in outs else None
    invocation.job_directories = directories
    invocation.output = Output.create(**{**jobs[-1].output, "out": out})


def read_invocation(command: str, arguments: Sequence[str], **options: Any) -> Invocation:
    """Resolve a command line. `options` are those of `CommandLine`."""
    return CommandLine(command, arguments, **options).build_invocation()
