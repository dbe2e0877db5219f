"""Compiling on a second core.

When a comparison first has to compile, a second process runs its later rows for a few jobs, and so
fills the disk cache before they are reached. It returns nothing and nothing waits for it, so it
cannot change a result. It is given only the names of qgym's own system, policies and agents.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from qgym.agents.store import registered_name
from qgym.base.budget import BUDGET_VARIABLE
from qgym.base.disk_cache import on_first_miss
from qgym.base.fingerprint import is_built_in
from qgym.base.settings import plain
from qgym.engine.baselines import baselines_of
from qgym.engine.markov import MarkovSystem
from qgym.engine.run import Run
from qgym.engine.simulate import available_cores
from qgym.engine.system import System


@contextmanager
def rehearsed(
    system: Any, run: Run, policies: Any = None, agents: Sequence[str] = ()
) -> Iterator[None]:
    """Compile ahead for a block that scores `policies` (None: the default ones) and `agents`."""
    with ExitStack() as stack:
        if script := _script(system, run, policies, agents):
            stack.enter_context(on_first_miss(lambda: stack.enter_context(_performing(script))))
        yield


def _script(system: Any, run: Run, policies: Any, agents: Sequence[str]) -> dict[str, Any] | None:
    """What the second process is told; None if it would be of no use."""
    if min(available_cores(), run.threads or 2) < 2:
        return None
    if not (isinstance(system, System) and is_built_in(type(system))):
        return None
    # A trace would be read twice.
    if getattr(system, "trace", None) is not None:
        return None
    names = None
    if policies is not None:
        given = policies.values() if isinstance(policies, Mapping) else policies
        if not isinstance(policies, Mapping | list | tuple) or len(given) + len(agents) < 2:
            return None
        named = (policy.get("name") if isinstance(policy, Mapping) else policy for policy in given)
        known = {*baselines_of(system), "ready"}
        names = [name for name in named if isinstance(name, str) and name in known]
    simulated = getattr(run, "method", None) == "simulate" or not isinstance(system, MarkovSystem)
    return {"system": system, "policies": names, "agents": list(agents), "simulated": simulated}


@contextmanager
def _performing(script: dict[str, Any]) -> Iterator[None]:
    """The second process lasts as long as the block, or as this process if that is killed."""
    system = script["system"]
    variables = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}
    # Inside a benchmark, its steps would be charged to the entry.
    variables[BUDGET_VARIABLE] = ""
    with ExitStack() as stack:
        with suppress(OSError, TypeError, ValueError):
            env = {"name": registered_name(system), **plain(system.values())}
            line = json.dumps({**script, "system": env}).encode() + b"\n"
            process: Any = subprocess.Popen(
                [sys.executable, "-P", "-m", "qgym.api.rehearsal_process"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env={**os.environ, **variables},
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            process.stdin.write(line)
        yield
