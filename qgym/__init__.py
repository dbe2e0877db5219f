"""Queue control as Gymnasium environments, with heuristics, theory and exact optima.

Importing the package registers the environments. docs/api.md lists what is public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qgym.systems import make_system, register
from qgym.systems.suites import suite

if TYPE_CHECKING:
    from qgym.api.analyze import Finding, analyze
    from qgym.api.compare import compare, evaluate, solve
    from qgym.api.export import policy_table
    from qgym.api.fit import fit
    from qgym.api.frontier import frontier
    from qgym.api.plan import plan
    from qgym.api.policies import make_policy
    from qgym.api.results import Result, ShortRunWarning
    from qgym.api.train import train
    from qgym.base.budget import BudgetError
    from qgym.base.limits import TooLargeError
    from qgym.engine.adapters import rule
    from qgym.engine.baselines import baseline
    from qgym.engine.markov import MarkovSystem
    from qgym.engine.policy_options import declare
    from qgym.engine.system import Variable
    from qgym.presentation.benchmark import Benchmark
    from qgym.presentation.policy_maps import policy_map
    from qgym.runs.bench import bench
    from qgym.storage.run_folder import load_results

__version__ = "1.0.0"

# Loaded on first use: most of these bring in Numba, and `train` brings in torch.
_LAZY = {
    "Benchmark": "qgym.presentation.benchmark",
    "BudgetError": "qgym.base.budget",
    "Finding": "qgym.api.analyze",
    "MarkovSystem": "qgym.engine.markov",
    "Result": "qgym.api.results",
    "ShortRunWarning": "qgym.api.results",
    "TooLargeError": "qgym.base.limits",
    "Variable": "qgym.engine.system",
    "analyze": "qgym.api.analyze",
    "baseline": "qgym.engine.baselines",
    "bench": "qgym.runs.bench",
    "compare": "qgym.api.compare",
    "declare": "qgym.engine.policy_options",
    "evaluate": "qgym.api.compare",
    "fit": "qgym.api.fit",
    "frontier": "qgym.api.frontier",
    "load_results": "qgym.storage.run_folder",
    "make_policy": "qgym.api.policies",
    "plan": "qgym.api.plan",
    "policy_map": "qgym.presentation.policy_maps",
    "policy_table": "qgym.api.export",
    "rule": "qgym.engine.adapters",
    "solve": "qgym.api.compare",
    "train": "qgym.api.train",
}

# Spelt out, as are the imports above, because editors and type checkers do not run this file.
__all__ = [
    "Benchmark",
    "BudgetError",
    "Finding",
    "MarkovSystem",
    "Result",
    "ShortRunWarning",
    "TooLargeError",
    "Variable",
    "analyze",
    "baseline",
    "bench",
    "compare",
    "declare",
    "evaluate",
    "fit",
    "frontier",
    "load_results",
    "make_policy",
    "make_system",
    "plan",
    "policy_map",
    "policy_table",
    "register",
    "rule",
    "solve",
    "suite",
    "train",
]


def _load(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'qgym' has no attribute '{name}'")
    return getattr(import_module(_LAZY[name]), name)


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted(__all__)
