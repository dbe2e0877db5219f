"""Saved policies: a folder with card.json and weights.npz. Reading one runs no code from it."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qgym.agents.learned import KINDS, Arrays, Learned, restored
from qgym.agents.optima import NAME, OPTIMAL_KINDS, RULE, packed, restored_optimum
from qgym.agents.parameters import as_data
from qgym.agents.search.classes import CLASSES
from qgym.base.files import shipped, write_atomically
from qgym.base.settings import checked, plain
from qgym.engine.policy import Policy
from qgym.engine.system import System
from qgym.systems import REGISTRY

# Format 2 adds the kinds that `search` learns. The others are still written as format 1.
FORMAT = 2
# Optimal policies came with this format.
OPTIMUM_FORMAT = 3
CARD, WEIGHTS = "card.json", "weights.npz"
_MOST_BYTES = 2**31


def registered_name(system: System) -> str | None:
    own = type(system)
    # A built-in system's `create` may pick a subclass of it; a user's subclass is another system.
    for cls in own.__mro__ if own.__module__.startswith("qgym.") else (own,):
        for name, entry in REGISTRY.items():
            named = isinstance(entry.model, str) and entry.model.endswith(f":{cls.__qualname__}")
            if entry.model is cls or (named and entry.load() is cls):
                return name
    return None


def write_arrays(path: Path, arrays: Mapping[str, Any], compress: bool = True) -> None:
    content = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(content, **arrays)
    write_atomically(path, content.getvalue())


def read_arrays(path: Path) -> Arrays:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it is too large")
            return {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
    except (OSError, ValueError, EOFError, RuntimeError, MemoryError) as error:
        raise ValueError(f"cannot read '{path}': {error}") from None
    except (zipfile.BadZipFile, zlib.error):
        raise ValueError(f"cannot read '{path}': the file is damaged") from None


def read_versioned(text: str | bytes, path: Path, newest: int = FORMAT) -> dict[str, Any]:
    """A JSON object whose format this version of qgym knows."""
    try:
        document = json.loads(text)
        version = checked(document["format"], int, "format")
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"cannot read '{path}': the file is damaged") from None
    if version > newest:
        raise ValueError(f"'{path}' has format {version}, from a newer qgym; upgrade to read it")
    return document


def save_policy(folder: Path, policy: Learned, **about: Any) -> None:
    """Write a policy, with whatever else its card should say."""
    system = policy.system
    card = {
        "format": FORMAT if policy.kind in CLASSES else 1,
        "agent": policy.name,
        "kind": policy.kind,
        "env": {"name": registered_name(system), **system.spec()},
        "observation": [v.name for v in system.observed],
        "actions": list(system.actions),
        "heuristic": {"name": policy.outside.name, **policy.outside.options},
        **({"options": policy.options} if policy.options else {}),
        **about,
    }
    write_arrays(folder / WEIGHTS, policy.arrays)
    write_atomically(folder / CARD, json.dumps(plain(card), indent=1, allow_nan=False) + "\n")


def _name_of(system: System) -> str:
    return registered_name(system) or type(system).__name__


def save_optimum(
    folder: Path, system: System, policy: Policy, solver: Mapping[str, Any], score: Any
) -> None:
    """Write the optimal policy of `system`, which was solved with these options."""
    facts, arrays = packed(policy)
    card = {
        "format": OPTIMUM_FORMAT,
        "agent": NAME,
        **facts,
        "env": {**system.spec(), "name": _name_of(system)},
        "key": system.key,
        "bound": policy.bound,
        "observation": [v.name for v in policy.system.observed],
        "actions": list(policy.system.actions),
        "notes": policy.notes,
        "solver": solver,
        "score": score,
    }
    write_arrays(folder / WEIGHTS, arrays)
    write_atomically(folder / CARD, json.dumps(as_data(plain(card)), indent=1) + "\n")


def holds_optimum(folder: Path, system: System, solver: Mapping[str, Any]) -> bool:
    """Whether `save_optimum` wrote this folder for the same system and options."""
    card = _read_card(folder) if (folder / CARD).is_file() else {}
    return (card.get("key"), card.get("solver")) == (system.key, as_data(plain(solver)))


def _read_card(folder: Path) -> dict[str, Any]:
    path = folder / CARD
    try:
        text = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read '{path}': {error.strerror}") from None
    card = read_versioned(text, path, max(FORMAT, OPTIMUM_FORMAT))
    read_versioned(text, path, OPTIMUM_FORMAT if card.get("kind") in OPTIMAL_KINDS else FORMAT)
    texts = card.get("agent"), card.get("kind")
    parts = ("env",) if card.get("kind") == RULE else ("env", "heuristic")
    named = all(isinstance(card.get(k), dict) and "name" in card[k] for k in parts)
    known = card.get("kind") in (*KINDS, *OPTIMAL_KINDS)
    if not (named and all(isinstance(text, str) for text in texts) and known):
        raise ValueError(f"cannot read '{path}': the file is damaged")
    return card


def _ready_folder(system: System) -> Path | None:
    name = registered_name(system)
    folder = shipped("policies") / str(name)
    if name is None or not (folder / CARD).is_file():
        return None
    parameters = {k: v for k, v in _read_card(folder)["env"].items() if k != "name"}
    return folder if type(system).create(**parameters).key == system.key else None


def has_ready_policy(system: System) -> bool:
    """Whether a shipped policy was trained for exactly these parameters."""
    return _ready_folder(system) is not None


def load_policy(path: str, system: System, **options: Any) -> Policy:
    """The policy in a policy folder or a run folder, or the shipped one if `path` is "ready"."""
    for option in options:
        raise ValueError(f"a saved policy takes no options, got '{option}'")
    place = _ready_folder(system) if path == "ready" else Path(path).expanduser()
    if place is None:
        raise ValueError("no ready policy was trained for these parameters; train one")
    folders = [place, place / "policy", place.parent if place.name in (CARD, WEIGHTS) else place]
    folder = next((folder for folder in folders if (folder / CARD).is_file()), None)
    if folder is None:
        raise ValueError(f"no saved policy at '{path}'")
    card = _read_card(folder)
    if card["kind"] in OPTIMAL_KINDS:
        arrays = read_arrays(folder / WEIGHTS)
        # A user's system may have been registered since, or no longer be.
        own = card["env"]["name"] == type(system).__name__ or card.get("key") == system.key
        try:
            name = card["env"]["name"] if own else _name_of(system)
            return restored_optimum(system, name, card, arrays)
        except ValueError as error:
            raise ValueError(f"cannot use the policy at '{path}': {error}") from None
    expected = [v.name for v in system.observed], list(system.actions)
    # A policy for a pool of servers serves any number of them.
    resized = card["kind"] == "pool" and card["env"]["name"] == (registered_name(system) or "")
    if (card.get("observation"), card.get("actions")) != expected and not resized:
        raise ValueError(
            f"the policy at '{path}' was trained on {card['env']['name']} with other "
            "observations or actions"
        )
    arrays, heuristic = read_arrays(folder / WEIGHTS), dict(card["heuristic"])
    try:
        policy = restored(system, card["kind"], arrays, str(heuristic.pop("name")), heuristic)
    except ValueError as error:
        raise ValueError(f"cannot use the policy at '{path}': {error}") from None
    policy.name = "ready" if path == "ready" else card["agent"]
    policy.trained_parameters = card["env"]
    policy.notes += policy.describe_transfer(system)
    return policy
