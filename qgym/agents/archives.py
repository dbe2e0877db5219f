"""Stable-Baselines3 archives, and the VecNormalize statistics that are kept beside them.

Both hold pickles, which run code as they load.
"""

import json
import os
import pickle
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qgym.engine.policy import Policy
from qgym.engine.scaling import Scaling
from qgym.engine.system import System

# For each algorithm, a setting that it stores and those after it do not.
_SIGNS = {
    "TRPO": "cg_max_steps",
    "ARS": "n_delta",
    "PPO": "clip_range",
    "DQN": "exploration_rate",
    "A2C": "vf_coef",
}
_POLICY_MODULES = {"maskable": "MaskablePPO", "recurrent": "RecurrentPPO", "qrdqn": "QRDQN"}
_CHECKPOINT = re.compile(r"(.*)_(\d+_steps)")


def _require_trust(path: Any, trust: bool) -> None:
    if not trust:
        raise ValueError(
            f"loading '{path}' runs code from it; if you trust its author, pass trust=True "
            "(policy.trust=true on the command line)"
        )


def load_archive(
    path: Path,
    system: System,
    said: Mapping[str, bool],
    trust: bool,
    vec_normalize: Any,
    offered: Scaling | None = None,
) -> Policy:
    """The model in a `.zip`. Unless `vec_normalize` is given, its normaliser is looked for."""
    _require_trust(path, trust)
    from qgym.agents.sb3 import adopt_model, trained_raw

    model, notes = _load_model(path), []
    if vec_normalize is None and trained_raw(model, system, offered) is not True:
        found = _normalisers_near(path)
        if len(found) == 1:
            vec_normalize = found[0]
            notes.append(
                f"normalised by '{os.path.relpath(found[0], path.parent)}', found beside it"
            )
        elif found:
            notes.append(f"any of {', '.join(p.name for p in found)} could be its normaliser")
    # RL Zoo keeps a run's settings in a folder named after the environment.
    for config in path.parent.glob("*/config.yml"):
        if "env_wrapper" in config.read_text(errors="replace"):
            notes.append(f"the env_wrapper in '{config.parent.name}/config.yml' was not applied")
    env = read_normaliser(vec_normalize, trust)
    return adopt_model(system, model, said, env, notes, offered)


def _load_model(path: Path) -> Any:
    import sb3_contrib
    import stable_baselines3

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        module = data["policy_class"]["__module__"]
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError):
        raise ValueError(f"'{path}' is not a Stable-Baselines3 archive") from None
    names = [name for word, name in _POLICY_MODULES.items() if word in module]
    if "n_quantiles" in data:
        names.append("QRDQN")
    names += [name for name, sign in _SIGNS.items() if sign in data]
    if not names:
        raise ValueError(f"'{path}' holds a kind of model that qgym cannot load; load it yourself")
    if not module.startswith(("stable_baselines3", "sb3_contrib")) and names[0] == "PPO":
        # A policy class of the user's own tells its family only once it is loaded.
        from stable_baselines3.common.save_util import json_to_data

        kind = json_to_data(json.dumps({"policy_class": data["policy_class"]}))["policy_class"]
        modules = " ".join(base.__module__ for base in kind.__mro__)
        names = [name for word, name in _POLICY_MODULES.items() if word in modules] + names
    algorithm = getattr(stable_baselines3, names[0], None) or getattr(sb3_contrib, names[0])
    # Setting a model up seeds the global generators, and would make its whole replay buffer.
    settings = {"seed": None, "buffer_size": 1} if "buffer_size" in data else {"seed": None}
    return algorithm.load(path, device="cpu", custom_objects=settings)


def _normalisers_near(path: Path) -> list[Path]:
    """The files that could hold an archive's statistics, in the first layout that has any."""
    folder, stem = path.parent, path.stem
    named = [
        f"{stem}{mark}{word}.pkl" for mark in "_." for word in ("vecnormalize", "vec_normalize")
    ]
    if checkpoint := _CHECKPOINT.fullmatch(stem):
        named.insert(0, f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")
    for name in named:
        if (folder / name).is_file():
            return [folder / name]
    # Those named after another checkpoint or archive are that one's.
    others = tuple(f"{p.stem}{mark}" for p in folder.glob("*.zip") if p != path for mark in "_.")
    beside = [
        file
        for file in sorted(folder.glob("*.pkl"))
        if (file.stem == stem or re.search("norm|stats", file.stem, re.IGNORECASE))
        and not (_CHECKPOINT.fullmatch(file.stem) or file.name.startswith(others))
    ]
    own = [file for file in beside if file.stem == stem] or [f for f in beside if stem in f.stem]
    zoo = sorted(folder.glob("*/vecnormalize.pkl"))
    return own or beside or [file for file in zoo if (folder / f"{file.parent.name}.zip").is_file()]


def read_normaliser(given: Any, trust: bool) -> Any:
    """What the option `vec_normalize` names: a file is loaded, and anything else is checked."""
    from gymnasium import Env
    from gymnasium.vector import VectorEnv
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize

    if given is None or given is False or isinstance(given, Env | VecEnv | VectorEnv):
        return given
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"vec_normalize must be a path, an environment or False; got {given!r}")
    _require_trust(given, trust)
    try:
        loaded = pickle.loads(Path(given).expanduser().read_bytes())
    except OSError as error:
        raise ValueError(f"cannot read '{given}': {error.strerror}") from None
    except Exception as error:
        raise ValueError(f"cannot read '{given}': {type(error).__name__}: {error}") from None
    if not isinstance(loaded, VecNormalize):
        raise ValueError(f"'{given}' holds no VecNormalize; name the right file as vec_normalize=")
    return loaded
