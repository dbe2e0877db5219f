"""User-defined systems and policies, named as `file.py:Name` or `module:Name`."""

import inspect
import re
import traceback
from functools import partial, update_wrapper
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from qgym.base.settings import unknown
from qgym.config.imports import hash_imported_files, import_current_module

_REFERENCE = re.compile(r"(.+\.py|[^\W\d]\w*(?:\.\w+)*):([^\W\d]\w*)", re.DOTALL)
# Computed before the code is first called, since a call may change its state.
_import_fingerprints: WeakKeyDictionary[ModuleType, dict[str, str | None]] = WeakKeyDictionary()


def split_reference(name: Any) -> tuple[str, str] | None:
    """The file or module and the name in it, if `name` is a code reference."""
    match = _REFERENCE.fullmatch(name) if isinstance(name, str) else None
    return (match[1], match[2]) if match else None


def load_object(reference: str) -> Any:
    """Import the code and return the object. This runs the code."""
    # This imports Numba, which `qgym list` and `--help` do not need.
    from qgym.base.memo import code_fingerprint

    source, name = split_reference(reference) or ("", "")
    if source.endswith(".py") and not Path(source).is_file():
        raise ValueError(f"no Python file at '{source}'")
    try:
        module = import_current_module(source)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {f.lineno}" for f in frames if Path(f.filename).name == Path(source).name]
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot import {source}{''.join(lines[-1:])}: {cause}") from error
    if not hasattr(module, name):
        defined_names = [
            k for k, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__
        ]
        raise unknown(f"name in {Path(source).name}", name, defined_names)
    if name not in (cached := _import_fingerprints.setdefault(module, {})):
        cached[name] = code_fingerprint(getattr(module, name))
    return getattr(module, name)


def compute_fingerprints(reference: str) -> dict[str, str]:
    """Digests of the user's files that the code imports, and of the object if it has one.

    The object's digest covers data that it read at import time, such as a table of weights.
    """
    source, name = split_reference(reference) or ("", "")
    load_object(reference)
    module = import_current_module(source)
    digests = hash_imported_files(module)
    if digest := _import_fingerprints[module].get(name):
        digests[reference] = digest
    return digests


def load_model(env: dict[str, Any]) -> Any:
    """The system that an `env` config describes, built in or not."""
    from qgym.api.policies import as_model

    if not split_reference(env["name"]):
        return as_model(env)
    return load_class(env["name"]).create(**{k: value for k, value in env.items() if k != "name"})


def load_class(name: str) -> Any:
    """The class of a system, built in or not."""
    from qgym.engine.system import Model
    from qgym.systems import find

    cls = load_object(name) if split_reference(name) else find(name).load()
    if not (isinstance(cls, type) and issubclass(cls, Model)):
        raise ValueError(f"{name} is not a subclass of qgym.MarkovSystem")
    return cls


def load_function(reference: str, options: dict[str, Any], system: Any) -> Any:
    """A function gets the options as keywords; a class is built from the system and them.

    Declarations such as `batched` are for qgym, unless the function or class takes them itself.
    """
    from qgym.engine.policy_options import MODEL_OPTIONS, undeclared

    target, declared = undeclared(load_object(reference))
    qgym_options = {
        k: v for k, v in options.items() if k in MODEL_OPTIONS and not _accepts_keyword(target, k)
    }
    keywords = {key: value for key, value in options.items() if key not in qgym_options}
    policy = _bind_options(target, reference, keywords, system)
    return {"name": policy, **declared, **qgym_options} if declared or qgym_options else policy


def _accepts_keyword(target: Any, option: str) -> bool:
    # The `__call__` of a torch module or a model accepts any keyword, but takes no options.
    if not isinstance(target, type) and (hasattr(target, "forward") or hasattr(target, "predict")):
        return False
    try:
        inspect.signature(target).bind_partial(**{option: None})
    except (TypeError, ValueError):
        return False
    return True


def _bind_options(target: Any, reference: str, options: dict[str, Any], system: Any) -> Any:
    if not (options or isinstance(target, type)):
        return target
    try:
        inspect.signature(target).bind_partial(system, **options)
    except TypeError as error:
        raise ValueError(f"{reference} does not take these options: {error}") from None
    if isinstance(target, type):
        return target(system, **options)
    function = update_wrapper(partial(target, **options), target, ("__name__",), ())
    # `inspect.signature` must report the partial's signature, with the options bound.
    del function.__wrapped__
    return function
