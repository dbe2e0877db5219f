"""What stops a comparison before it starts, and what fails only one of its rows."""

import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, get_type_hints

from qgym.api.policies import as_policy
from qgym.api.results import Result
from qgym.api.scoring import Scoring
from qgym.api.tuning import is_free
from qgym.base.errors import DISK_FULL, is_interrupt
from qgym.base.limits import TooLargeError
from qgym.base.settings import checked, unknown
from qgym.engine.baselines import baselines_of, find_baseline
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Policy
from qgym.engine.system import System
from qgym.solvers.protocols import HasOptimum


def name_and_options(policy: Any) -> tuple[Any, dict[str, Any]]:
    """A policy as a user gives it, split into what it names and its options."""
    if isinstance(policy, Mapping) and "name" in policy:
        return policy["name"], {key: value for key, value in policy.items() if key != "name"}
    return policy, {}


def check_solver(system: System, solver: Mapping[str, Any]) -> None:
    """Refuse bad options for the solver of Markov systems."""
    if solver and isinstance(system, MarkovSystem) and not isinstance(system, HasOptimum):
        from qgym.solvers.exact import Accuracy

        Accuracy.parse(solver, "solver")


def check_policy(system: System, policy: Any) -> None:
    """Refuse a misspelt name or a bad option, without solving, tuning or simulating."""
    thing, options = name_and_options(policy)
    if not isinstance(thing, str | os.PathLike):
        plausible = callable(thing) or hasattr(thing, "predict")
        if options or isinstance(thing, Policy) or not plausible:
            as_policy(system, policy, Scoring())
        return
    name = os.fspath(thing)
    if name == "optimal":
        check_solver(system, options)
    elif name in baselines_of(system):
        _check_options(system, name, options)
    elif name != "ready" and not Path(name).expanduser().exists():
        if name.isidentifier():
            find_baseline(system, name)
        raise ValueError(f"no saved policy at '{name}'")


def _check_options(system: System, name: str, options: dict[str, Any]) -> None:
    baseline = find_baseline(system, name)
    hints = get_type_hints(baseline.method, include_extras=True)
    for option, value in options.items():
        if option not in baseline.defaults:
            raise unknown(f"option of '{name}'", option, baseline.defaults)
        if is_free(value):
            baseline.candidates(system, option)
        else:
            checked(value, hints.get(option), option)
    if options and not any(map(is_free, options.values())):
        # Only building shows options that contradict each other or the system.
        try:
            baseline.build(system, options)
        except TooLargeError:
            return


def refusals() -> tuple[type[Exception], ...]:
    """The errors with which the solver declines a sound model."""
    from qgym.solvers.direct import ConvergenceError
    from qgym.solvers.exact import UnstableError

    return TooLargeError, UnstableError, ConvergenceError


def attempted(make: Callable[[], Result], policy: Any) -> Result:
    """The row that `make` gives for this policy, or one that carries its error."""
    began = time.perf_counter()
    try:
        return make()
    except Exception as error:
        return failed_row(policy, error, began)


def failed_row(policy: Any, error: Exception, began: float) -> Result:
    """The row that carries this error. An error that concerns all rows is raised again."""
    thing, options = name_and_options(policy)
    if isinstance(thing, str | os.PathLike):
        name = os.fspath(thing)
    elif isinstance(thing, Policy):
        name = thing.name
    elif isinstance(thing, type):
        name = thing.__name__.lower()
    else:
        name = getattr(thing, "__name__", type(thing).__name__.lower())
    # The solver raises a plain ValueError for a faulty model or option.
    bad_input = name == "optimal" and type(error) is ValueError
    # A warning is raised only where the caller has asked for that.
    meant = isinstance(error, Warning) or is_interrupt(error) or os.environ.get("QGYM_DEBUG")
    if bad_input or meant or getattr(error, "errno", None) in DISK_FULL:
        raise error
    row = Result(str(name), math.nan, False, None, options=options)
    row.error, row.seconds = f"{type(error).__name__}: {error}", time.perf_counter() - began
    return row
