"""The second process of `rehearsal.py`. It reads a script, and stops when its input is closed."""

import gc
import json
import os
import sys
import threading
from contextlib import suppress
from typing import Any

from qgym.agents.choice import chosen_settings
from qgym.agents.training import Trainer
from qgym.api.compare import default_policies
from qgym.api.policies import as_policy
from qgym.api.scoring import Scoring
from qgym.api.train import starting_heuristic
from qgym.engine.baselines import baselines_of
from qgym.engine.policy import Rule, action_masks_at
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.system import System
from qgym.systems import make_system

_FEW_JOBS = 100


def main() -> None:
    gc.set_threshold(100_000, 20, 100)
    if hasattr(os, "nice"):
        os.nice(10)
    script = json.loads(sys.stdin.readline())
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
    system: Any = make_system(script["system"])
    names = script["policies"]
    if names is None:
        names = [p if isinstance(p, str) else p["name"] for p in default_policies(system, {})]
    # The first process works forwards, and the two meet. It reports whatever is wrong with a row.
    for name in reversed(names):
        with suppress(Exception):
            _try_policy(system, name, script["simulated"])
    for name in script["agents"]:
        with suppress(Exception):
            _try_agent(system, name)


def _try_policy(system: System, name: str, simulated: bool) -> None:
    baseline = baselines_of(system).get(name)
    # Tuning would only repeat the same kernel with other options.
    rule = baseline.build(system, {}) if baseline else as_policy(system, name, Scoring())
    if not isinstance(rule, Rule) or rule.stable is False or rule.infinite:
        return
    if simulated or rule.memory:
        simulate(rule, Run(jobs=_FEW_JOBS, replications=2, warmup=0.0))
    else:
        obs = system.initial_state()[None, : len(system.observed)]
        rule.probabilities(obs, action_masks_at(system, obs))


def _try_agent(system: System, name: str) -> None:
    name, settings = chosen_settings(name, system, {"steps": 1, "validation_jobs": _FEW_JOBS})
    # Choosing the best baseline would solve a model, which the first process is doing already.
    heuristic = starting_heuristic(system, settings.heuristic and system.fallback)
    Trainer(name, system, settings, heuristic, 0, None).run(None)


if __name__ == "__main__":
    main()
