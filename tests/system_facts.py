"""What the shared tests need to know of a system.

Each system's test file has `FACTS = {name: Facts(...)}`, and `all_facts` gathers them.
"""

from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).with_name("systems")
LONG_LIST = [1.0] * 20_000
SLEEP_RATES = "delay_weight awake_power sleep_power"


class Buffer(NamedTuple):
    """A buffer that grows. `limit` names the constant that caps it, within `qgym.systems`.

    With `changes` to the setting, the last action fills the observed `queue` at the rate `growth`.
    """

    limit: str
    changes: dict
    queue: str
    growth: float


class Facts(NamedTuple):
    """One setting of a system away from its defaults, and what must hold there.

    `rates` and `times` name the parameters that are per unit of time, and in units of it.
    `flow(m)` is the rate at which jobs come, and the rate at which they leave, for the metrics `m`.
    `laws(m)` lists other pairs that are equal in the long run and are measured separately.
    A model without decisions needs only `own_tests`.
    """

    parameters: dict | None = None
    rates: str = ""
    times: str = ""
    flow: Callable | None = None
    laws: Callable = lambda m: []
    # The power of the unit of time in the cost.
    cost: int = -1
    # Whether `congestion` counts the jobs that have come and are not yet counted as leaving.
    queued: bool = True
    # Unless this is false, a TooLargeError is a fault of the solver.
    solvable: bool = True
    # Tests in its own file that stand in for shared ones: those of a simulator of its own, or of
    # a grid optimum, which takes long to compile.
    own_tests: Sequence[str] = ()
    buffer: Buffer | None = None
    # The rest is for test_bad_input.py.
    # Parameters that bring in another engine or other entries of the observation.
    shapes: Sequence[dict] = ()
    # Sizes that are modest alone, and whose square or product is not.
    products: Sequence[dict] = ()
    # What takes too long to work out without Numba.
    slow_baselines: Sequence[str] = ()
    slow_theory: bool = False


def service_flow(m, *rates, first=0):
    """The rate at which servers of these rates finish work, from their utilisations."""
    return sum(rate * m[f"utilisation_{i}"] for i, rate in enumerate(rates, first))


@cache
def all_facts():
    found = {}
    for path in sorted(FOLDER.glob("test_*.py")):
        source = path.read_text()
        if "\nFACTS = " in source:
            for name, facts in import_module(f"{FOLDER.name}.{path.stem}").FACTS.items():
                assert name not in found, f"{name} has facts in two files"
                assert all(f"def {test}(" in source for test in facts.own_tests), path
                found[name] = facts
    return found
