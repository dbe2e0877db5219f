"""Hydra's launcher and sweeper plugins, made without a `@hydra.main`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from qgym.base.settings import unknown
from qgym.config.hydra_node import Plugin
from qgym.config.overrides import format_value


def require(choice: str, module: str, extra: str) -> None:
    if not (find_spec(module.partition(".")[0]) and find_spec(module)):
        raise ValueError(f'{choice} is not installed: pip install ".{extra}" in a clone')


def as_arguments(values: dict[str, Any], prefix: str = "", literal: bool = True) -> list[str]:
    """Hydra's arguments that set these values. Unless `literal`, a `${...}` is resolved."""
    found = []
    for name, value in values.items():
        if isinstance(value, dict):
            found += as_arguments(value, f"{prefix}{name}.", literal)
        else:
            value = value.replace("${", "\\${") if literal and isinstance(value, str) else value
            found.append(f"++{prefix}{name}={format_value(value)}")
    return found


def instantiated(
    kind: str,
    name: str,
    options: dict[str, Any],
    folder: Path,
    task: Any,
    sampler: Plugin | None = None,
) -> Any:
    """The "launcher" or "sweeper" of this name, ready to call `task` with each job's config."""
    # The steps of Hydra's own multirun, which cannot leave out the jobs that are finished.
    from hydra import compose, initialize
    from hydra.core.global_hydra import GlobalHydra
    from hydra.core.plugins import Plugins
    from hydra.errors import HydraException
    from hydra.experimental.callback import Callback
    from hydra.types import HydraContext

    folders = {"dir": str(folder.resolve()), "subdir": "."}
    picks = [f"hydra/{kind}={name}", *as_arguments(folders, "hydra.sweep.")]
    picks += ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]
    picks += [f"hydra/sweeper/sampler={sampler.name}"] if sampler else []
    with initialize(config_path=None, job_name="qgym", version_base="1.3"):
        node = compose(None, picks, return_hydra_config=True).hydra[kind]
        _check_options(options, node, f"the {name} {kind}")
        if sampler:
            _check_options(sampler.options, node.sampler, f"the {sampler.name} sampler")
            options = {**options, "sampler": sampler.options}
        try:
            arguments = picks + as_arguments(options, f"hydra.{kind}.", literal=False)
            config = compose(None, arguments, return_hydra_config=True)
            # The base class of Hydra's callbacks has a no-op for every hook.
            callbacks: Any = Callback()
            context = HydraContext(GlobalHydra.instance().config_loader(), callbacks)
            make = getattr(Plugins.instance(), f"instantiate_{kind}")
            return make(hydra_context=context, task_function=task, config=config)
        except HydraException as error:
            cause = str(error.__cause__ or error).splitlines()[0]
            raise ValueError(f"bad {kind} option: {cause}") from None


def _check_options(options: dict[str, Any], node: Any, owner: str) -> None:
    known = [key for key in map(str, node) if not key.startswith("_")]
    for option in options:
        if option not in known:
            raise unknown(f"option of {owner}", option, known)
