"""The registry of systems. It imports none of them, so that `import qgym` stays quick.

A built-in system declares itself in the comments that open `configs/env/<name>.yaml`, since the
keys of that file are its parameters:

    # class: qgym.systems.dispatching.routing:Routing
    # decision: which exponential server gets a job
    # order: 10

A model without a decision leaves that line out. Lists of systems are sorted by `order`.
"""

import re
import sys
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import gymnasium

from qgym.base.files import shipped
from qgym.base.settings import unknown
from qgym.systems.suites import find_task, task_ids

if TYPE_CHECKING:
    from qgym.engine.system import Model

EPISODE_STEPS = 1000


class Entry(NamedTuple):
    """`model` is a class or its "module:Class" name. Without a `decision` there is no env."""

    model: Any
    decision: str | None

    def load(self) -> "type[Model]":
        return resolve_name(self.model) if isinstance(self.model, str) else self.model


REGISTRY: dict[str, Entry] = {}


def env_id(name: str) -> str:
    return f"qgym/{name.title().replace('_', '')}-v0"


def register(name: str, model: "type[Model] | str", decision: str | None = "a user's own") -> None:
    """Make a system known by `name`, and as the Gymnasium environment `qgym/<Name>-v0`.

    Args:
        name: Letters, digits and underscores. A built-in system's name is refused.
        model: The system's class, or its "module:Class" name.
        decision: What the controller decides, in a few words. With None there is no environment.

    Examples:
        >>> import gymnasium
        >>> qgym.register("two_desks", type(qgym.make_system("routing")))
        >>> gymnasium.make("qgym/TwoDesks-v0").action_space
        Discrete(2)
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"a system's name is letters, digits and underscores; got {name!r}")
    built_in = [env_id(k) for k, entry in REGISTRY.items() if str(entry.model).startswith(__name__)]
    if env_id(name) in built_in:
        raise ValueError(f"the name '{name}' belongs to a built-in system")
    if find_task(env_id(name)):
        raise ValueError(f"the name '{name}' belongs to a task of a suite")
    REGISTRY[name] = Entry(model, decision)
    if decision is not None:
        _register_id(env_id(name), "envs.env:QueueEnv", "envs.vector:QueueVectorEnv", system=model)


def _register_id(id: str, single: str, vector: str, **keywords: Any) -> None:
    gymnasium.registry.pop(id, None)
    # The environment checks its own input and call order, more cheaply than the wrappers.
    gymnasium.register(
        id,
        entry_point=f"qgym.{single}",
        vector_entry_point=f"qgym.{vector}",
        max_episode_steps=EPISODE_STEPS,
        order_enforce=False,
        disable_env_checker=True,
        kwargs=keywords,
    )


def find(name: str) -> Entry:
    """The entry for a system's name or environment id."""
    for known, entry in REGISTRY.items():
        if name in (known, env_id(known)):
            return entry
    raise unknown("env", name, REGISTRY)


def make_system(name: str | Mapping[str, Any] | None = None, /, **parameters: Any) -> "Model":
    """A system with checked parameters.

    Args:
        name: The name or Gymnasium id of a system, or of a suite's task. Or a config: a mapping,
            such as a `dict` or OmegaConf's, that has this under "name" and the parameters
            beside it.
        **parameters: The parameters on the system's page. They override those of a config.
            `make_system(**config)` works too.

    Returns:
        The system. It has its parameters as attributes, `spec()`, `replace(**changes)` and
        `theory()`.

    Raises:
        ValueError: The name or a parameter is wrong, or no policy could keep the system stable.

    Examples:
        >>> qgym.make_system("routing", load=0.5).service_rates
        (3.0, 1.0)
        >>> config = {"name": "routing", "load": 0.5}
        >>> qgym.make_system(config) == qgym.make_system(**config)
        True
    """
    model, values = class_and_parameters(name, **parameters)
    return model.create(**values)


def class_and_parameters(
    name: str | Mapping[str, Any] | None = None, /, **parameters: Any
) -> "tuple[type[Model], dict[str, Any]]":
    """What `make_system` builds a system from, not yet checked."""
    if name is None or isinstance(name, Mapping):
        parameters = {**(name or {}), **parameters}
        if "name" not in parameters:
            raise ValueError(f"the system's name is missing (known: {', '.join(sorted(REGISTRY))})")
        name = parameters.pop("name")
    # To Gymnasium, "qgym:<id>" is an id that is known once qgym is imported.
    name = name.removeprefix("qgym:") if isinstance(name, str) else name
    if task := find_task(name):
        return class_and_parameters(task.env, **parameters)
    values = {str(key): _resolved(value) for key, value in parameters.items()}
    return find(cast(str, name)).load(), values


def _resolved(value: Any) -> Any:
    """A part of an OmegaConf config as plain data, so that the system does not share it."""
    omegaconf = sys.modules.get("omegaconf")
    if omegaconf is not None and omegaconf.OmegaConf.is_config(value):
        return omegaconf.OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def _built_in() -> list[tuple[str, str, str | None]]:
    """The name, class and decision of each shipped config that declares a system, in order."""
    found = []
    for path in (shipped("configs") / "env").glob("[a-z]*.yaml"):
        text = path.read_text(encoding="utf-8")
        header = dict(re.findall(r"^# (class|decision|order): (.*\S)", text, re.MULTILINE))
        # A preset bears another system's name, even if it was copied with that system's header.
        if "class" in header and re.search(rf"^name: {re.escape(path.stem)}\b", text, re.MULTILINE):
            order = float(header.get("order", "inf"))
            found.append((order, path.stem, header["class"], header.get("decision")))
    return [entry[1:] for entry in sorted(found)]


for _entry in _built_in():
    register(*_entry)
for _task, _id in task_ids().items():
    _register_id(_id, "systems.task_envs:TaskEnv", "systems.task_envs:TaskVectorEnv", task=_task)
