"""The public surface, pinned in api.txt, which `python scripts/generate.py` writes."""

import dataclasses
import importlib
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np

import qgym
import qgym.theory
from qgym.agents.settings import SETTINGS
from qgym.api.scoring import Scoring
from qgym.base.settings import plain
from qgym.config.keys import KEYS
from qgym.engine.baselines import baselines_of
from qgym.engine.system import System
from qgym.envs.common import make_spaces
from qgym.solvers.exact import Accuracy
from qgym.systems import REGISTRY, env_id
from qgym.workload.traces import TraceFile

PINNED = Path(__file__).with_name("api.txt")
MODULES = ["qgym", "qgym.workload", "qgym.agents"]
MODULES += [f"qgym.theory.{module.name}" for module in pkgutil.iter_modules(qgym.theory.__path__)]


def call(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return ""
    bare = [p.replace(annotation=p.empty) for p in parameters]
    return str(inspect.Signature(bare))


def surface():
    for name in MODULES:
        module = importlib.import_module(name)
        for member in sorted(module.__all__):
            yield f"{name}.{member}{call(getattr(module, member))}"
    for settings in (Scoring, Accuracy, TraceFile, *SETTINGS.values()):
        yield f"{settings.__name__}: {' '.join(f.name for f in dataclasses.fields(settings))}"
    for command, keys in KEYS.items():
        yield f"qgym {command}: {' '.join(sorted(keys))}"
    for name in REGISTRY:
        system = qgym.make_system(name)
        yield f"{name}: {system.spec()}"
        if isinstance(system, System):
            # A saved EnvSpec names these, so they must stay importable.
            spec = gymnasium.spec(env_id(name))
            yield f"{spec.id} {spec.entry_point} {spec.vector_entry_point} {spec.kwargs}"
            yield f"{env_id(name)} observes {' '.join(v.name for v in system.observed)}"
            yield f"{env_id(name)} acts {' '.join(system.actions)}"
            box, actions = make_spaces(system)
            bounds = " ".join(f"{a:g}..{b:g}" for a, b in zip(box.low, box.high, strict=True))
            yield f"{env_id(name)} spaces {box.dtype} {bounds} Discrete({actions.n})"
            with np.errstate(all="ignore"):
                yield f"{name} measures {' '.join(system.metrics(np.ones(system.totals_size)))}"
            for baseline in baselines_of(system).values():
                yield f"{name}.{baseline.name}: {plain(baseline.defaults)}"


def test_the_public_surface_is_the_pinned_one():
    assert list(surface()) == PINNED.read_text().splitlines()


def test_the_docs_list_every_public_name():
    docs = Path(__file__).parents[1] / "docs"
    listed = (docs / "api.md").read_text() + (docs / "workloads.md").read_text()
    names = [name for module in MODULES for name in importlib.import_module(module).__all__]
    assert [name for name in names if f"`{name}" not in listed] == []


def test_torch_is_imported_only_for_an_agent():
    program = (
        "import sys, qgym; assert 'numba' not in sys.modules;"
        "qgym.compare('routing'); assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


if __name__ == "__main__":
    PINNED.write_text("".join(line + "\n" for line in surface()))
