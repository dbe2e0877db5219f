"""A Markov system's five functions, and the checks that a user's must pass before they are used.

The checks play the functions on states that can be reached from the start. They catch the slips
that would otherwise give a wrong number without a word.
"""

import inspect
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from numbers import Real
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import is_jitted

from qgym.base.compiler import Constants, Kernel, compiled, numba_random_state
from qgym.engine.system import UNBOUNDED, Variable

# Probabilities that were meant to sum to 1 may do so only up to rounding.
MOST_PROBABILITY = 1 + 1e-9
_SAMPLED_STATES = 400
_SAMPLED_CALLS = 4000
_MOST_DECISIONS_IN_A_ROW = 20_000
# Where a reward cancels a cost, what is left is rounding error, which has no relative size.
_CANCELLED = 1e-8


class Declaration(NamedTuple):
    """With `guarded`, some function is a user's, and the engine trusts none of them.

    `generators` names the random generators of `base/numba_random.py` that they can draw from.
    """

    rates: Kernel
    fire: Kernel
    act: Kernel
    accrue: Kernel
    allowed: Kernel
    guarded: bool = False
    generators: tuple[str, ...] = ()


_PARAMETERS = {
    "rates": ("s", "p", "out"),
    "fire": ("s", "event", "p", "tally"),
    "act": ("s", "action", "p", "tally"),
    "accrue": ("s", "p", "dt", "tally"),
    "allowed": ("s", "action", "p"),
}
FUNCTIONS = tuple(_PARAMETERS)


@cache
def from_zero(rates: Kernel) -> Kernel:
    """`rates`, with every rate that it leaves unset at zero."""

    @compiled
    def cleared(s: np.ndarray, p: Constants, out: np.ndarray) -> None:
        for event in range(len(out)):
            out[event] = 0.0
        rates(s, p, out)

    return cleared


def never_none(kernel: Any, name: str) -> Kernel:
    """`fire` or `act`, with a clear error if some path through it ends without a `return`."""
    returned = [signature.return_type for signature in getattr(kernel, "nopython_signatures", ())]
    optional = any(isinstance(kind, types.Optional) for kind in returned)
    return _requiring_value(kernel, name) if optional else kernel


@cache
def _requiring_value(kernel: Kernel, name: str) -> Kernel:
    message = f"{name} returned None in a state that was reached; it must return True or False"

    @compiled
    def requiring(s: np.ndarray, label: int, p: Constants, tally: np.ndarray) -> bool:
        due = kernel(s, label, p, tally)
        if due is None:
            raise ValueError(message)
        return due != 0

    return requiring


class DeclarationError(ValueError):
    """A function of a Markov system breaks a rule."""


class _FractionError(Exception):
    """Carries the value that was about to lose its fraction."""


class _WholeNumbers(np.ndarray):
    """Compiled code drops a fraction as it stores it. This array tells instead."""

    def __setitem__(self, index: Any, value: Any) -> None:
        # Arrays that are computed from the state have this class too, and may hold floats.
        loses = self.dtype.kind == "i" and not isinstance(value, int | np.integer)
        if loses and np.any(np.mod(value, 1)):
            raise _FractionError(value)
        super().__setitem__(index, value)


def _interpreted(kernel: Any, done: dict[int, Any]) -> Any:
    """A compiled function, and the compiled helpers that it names, as plain Python."""
    if not is_jitted(kernel):
        return kernel
    if id(kernel) not in done:
        f, names = kernel.py_func, dict(kernel.py_func.__globals__)
        done[id(kernel)] = FunctionType(f.__code__, names, None, f.__defaults__, f.__closure__)
        for name in names.keys() & set(f.__code__.co_names):
            names[name] = _interpreted(names[name], done)
    return done[id(kernel)]


@dataclass
class Checker:
    """Plays one system's functions, and words what they do wrong."""

    name: str
    functions: Declaration
    variables: Sequence[Variable]
    events: Sequence[str]
    actions: Sequence[str]
    measures: Sequence[str]
    slotted: bool
    p: Constants

    def __post_init__(self) -> None:
        self._low, self._high = np.array([(v.low, v.high) for v in self.variables], float).T
        self._rng, self._lenient = np.random.default_rng(0), False
        self.met_infinite_cost = False
        self._plain = {f: _interpreted(getattr(self.functions, f), {}) for f in ("fire", "act")}

    def check_form(self) -> None:
        """Check what can be seen without running anything."""
        for kind in ("events", "actions", "measures"):
            names = getattr(self, kind)
            if isinstance(names, str) or not (len(names) or kind == "measures"):
                raise DeclarationError(f"{self.name}.{kind} must be a list of names: {names!r}")
        for function, wanted in _PARAMETERS.items():
            signature = inspect.signature(getattr(self.functions, function))
            try:
                signature.bind(*wanted)
            except TypeError:
                raise DeclarationError(
                    f"{self.name}.{function} must take ({', '.join(wanted)}), not {signature}"
                ) from None
        for v in self.variables:
            if any(x % 1 for x in (v.low, v.high, v.start)):
                raise DeclarationError(f"{self.name}: '{v.name}' needs whole bounds and start")
            if not v.low <= v.start <= v.high:
                raise DeclarationError(
                    f"{self.name}: '{v.name}' starts at {v.start}, outside {self._range(v)}"
                )

    def check_sample(self) -> None:
        """Check states that the start leads to: by turns a random one, and the newest."""
        start = tuple(int(v.start) for v in self.variables), False
        waiting, seen, rng = [start], {start}, self._rng
        arrays = [(a, a.tobytes()) for a in self.p if isinstance(a, np.ndarray)]
        first_cut = np.array([max(v.cut, abs(v.start)) for v in self.variables])
        decision, ended = None, False
        branches = max(len(self.events), len(self.actions))
        for turn in range(min(_SAMPLED_STATES, max(_SAMPLED_CALLS // branches, 8))):
            if not waiting:
                break
            values, deciding = waiting.pop(-1 if turn % 4 else int(rng.integers(len(waiting))))
            s = np.array(values, np.int64)
            # A table or a formula may be meant only for the queue lengths that matter.
            far = (np.abs(s) > first_cut)[self._high - self._low >= UNBOUNDED].any()
            following: list[tuple[tuple[int, ...], bool]] = []
            with suppress(*((IndexError, FloatingPointError) if far else ())):
                following = self.check_state(s, deciding, lenient=bool(far))
            if deciding:
                decision = s
                ended |= any(not again for _, again in following)
            waiting += [node for node in dict.fromkeys(following) if node not in seen]
            seen.update(following)
        if any(a.tobytes() != before for a, before in arrays):
            raise DeclarationError(f"{self.name}: a function writes to p; keep state in variables")
        if decision is not None and not ended:
            self._check_decisions_end(decision)

    def check_state(
        self, s: np.ndarray, deciding: bool, lenient: bool = False
    ) -> list[tuple[tuple[int, ...], bool]]:
        """Check all that can happen at `s`; return the next states and whether they decide.

        With `lenient`, an overflow raises FloatingPointError and is no fault of the declaration.
        """
        self._lenient = lenient
        labels = self._allowed(s) if deciding else self._possible_events(s)
        if not deciding:
            self._check_accrue(s)
        chosen = self._rng.permutation(labels).tolist()
        return [self._apply("act" if deciding else "fire", s, label) for label in chosen]

    def out_of_range(self, function: str, after: np.ndarray, where: str) -> None:
        for i in np.flatnonzero((after < self._low) | (after > self._high))[:1]:
            v = self.variables[i]
            raise DeclarationError(
                f"{self.name}.{function} takes '{v.name}' to {after[i]}, out of its range "
                f"{self._range(v)}, {where}"
            )

    def show(self, s: np.ndarray) -> str:
        return str(dict(zip((v.name for v in self.variables), s.tolist(), strict=True)))

    def fault(self, function: str, what: str, s: np.ndarray) -> DeclarationError:
        return DeclarationError(f"{self.name}.{function} at {self.show(s)}: {what}")

    @staticmethod
    def _range(v: Variable) -> str:
        low, high = (x if abs(x) < UNBOUNDED else x * math.inf for x in (v.low, v.high))
        return f"[{low}, {high}]"

    def _call(self, function: str, s: np.ndarray, *arguments: Any) -> tuple[Any, np.ndarray]:
        """What the function returns, and the state that it leaves."""
        after = s.copy()
        try:
            returned = getattr(self.functions, function)(after, *arguments)
        except IndexError as error:
            raise IndexError(str(self.fault(function, str(error), s))) from None
        except TypingError as error:
            raise DeclarationError(
                f"Numba cannot compile {self.name}.{function}: {error}"
            ) from None
        if function not in self._plain and (after != s).any():
            raise self.fault(function, "it changes the state, which only fire and act may do", s)
        return returned, after

    def _truth(self, function: str, returned: Any, s: np.ndarray) -> bool:
        if not isinstance(returned, Real):
            raise self.fault(function, f"it must return True or False, not {returned!r}", s)
        return bool(returned)

    def _allowed(self, s: np.ndarray) -> list[int]:
        answers = (self._call("allowed", s, a, self.p)[0] for a in range(len(self.actions)))
        actions = [a for a, answer in enumerate(answers) if self._truth("allowed", answer, s)]
        if not actions:
            raise self.fault("allowed", "a decision is due but no action is allowed", s)
        return actions

    def _possible_events(self, s: np.ndarray) -> list[int]:
        rates = np.zeros(len(self.events))
        returned, _ = self._call("rates", s, self.p, rates)
        if returned is not None and not rates.any():
            raise self.fault("rates", "it must write the rates to `out`, not return them", s)
        for event in np.flatnonzero(~((rates >= 0) & (rates < np.inf)))[:1]:
            if self._lenient and not np.isfinite(rates[event]):
                raise FloatingPointError
            bad = f"'{self.events[event]}' has {rates[event]:g}"
            raise self.fault("rates", f"a rate is negative or not finite: {bad}", s)
        if self.slotted and rates.sum() > MOST_PROBABILITY:
            raise self.fault("rates", f"a slot's probabilities sum to {rates.sum():g}, above 1", s)
        return np.flatnonzero(rates).tolist()

    def _tallied(self, function: str, s: np.ndarray, *arguments: Any) -> tuple[Any, ...]:
        """As `_call`, with the tally. Checks that the function adds to what the tally holds."""
        tally, filled = np.zeros(1 + len(self.measures)), np.ones(1 + len(self.measures))
        returned, after = self._call(function, s, *arguments, tally)
        for i in np.flatnonzero(np.isnan(tally) | (tally == -np.inf))[:1]:
            if self._lenient:
                raise FloatingPointError
            raise self.fault(function, f"{self._entry(i)} is {tally[i]}", s)
        self.met_infinite_cost |= bool(tally[0] == np.inf)
        self._call(function, s, *arguments, filled)
        # A function that draws random numbers adds another amount each time.
        for i in np.flatnonzero(_differ(filled, tally + 1))[:1]:
            if not self._draws(function, s, *arguments):
                raise self.fault(function, f"it must add to {self._entry(i)}: write +=", s)
        return returned, after, tally

    def _draws(self, function: str, s: np.ndarray, *arguments: Any) -> bool:
        before = numba_random_state()
        # Every second normal variate comes from a cache, and leaves the state as it is.
        for _ in range(2):
            self._call(function, s, *arguments, np.zeros(1 + len(self.measures)))
        return numba_random_state() != before

    def _entry(self, i: int) -> str:
        return f"tally[{i}] ({'the cost' if i == 0 else self.measures[i - 1]})"

    def _check_accrue(self, s: np.ndarray) -> None:
        returned, _, unit = self._tallied("accrue", s, self.p, 1.0)
        if isinstance(returned, Real) and returned and not unit.any():
            raise self.fault("accrue", "it must add the cost to tally[0], not return it", s)
        for dt in (2.0**-7, 37.0):
            tally = np.zeros_like(unit)
            self._call("accrue", s, self.p, dt, tally)
            for i in np.flatnonzero(_differ(tally, unit * dt))[:1]:
                if self._draws("accrue", s, self.p, dt):
                    return
                raise self.fault(
                    "accrue",
                    f"{self._entry(i)} must grow in proportion to dt, but gains {unit[i]:g} "
                    f"for dt=1 and {tally[i]:g} for dt={dt:g}",
                    s,
                )

    def _apply(self, function: str, s: np.ndarray, label: int) -> tuple[tuple[int, ...], bool]:
        returned, after, tally = self._tallied(function, s, label, self.p)
        name = (self.actions if function == "act" else self.events)[label]
        try:
            with np.errstate(all="ignore"):
                self._plain[function](s.copy().view(_WholeNumbers), label, self.p, tally)
        except _FractionError as error:
            what = f"'{name}' sets a variable to {error.args[0]}, but variables are whole numbers"
            raise self.fault(function, what, s) from None
        except Exception:
            # Not all that Numba compiles runs in plain Python; the compiled call has succeeded.
            pass
        self.out_of_range(function, after, f"on '{name}' at {self.show(s)}")
        return tuple(after.tolist()), self._truth(function, returned, s)

    def _check_decisions_end(self, s: np.ndarray) -> None:
        tally, began = np.zeros(1 + len(self.measures)), s
        for _ in range(_MOST_DECISIONS_IN_A_ROW):
            following = [self._call("act", s, a, self.p, tally) for a in self._allowed(s)]
            if not all(again for again, _ in following):
                return
            s = following[self._rng.integers(len(following))][1]
        what = "it always returns True, so decisions never end; return False to let time pass"
        raise self.fault("act", what, began)


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(a - b) > 1e-9 * (np.abs(a) + np.abs(b)) + _CANCELLED
