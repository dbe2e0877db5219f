"""Markov systems: declare the events once, and get the simulator and the MDP from them."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

from qgym.base.compiler import Constants, as_kernel, compiled, pack
from qgym.base.numba_random import (
    find_generators,
    isolate_all_generators,
    wrap_step_with_generator,
)
from qgym.base.streams import CLOCKS, EVENTS, exponential, uniform
from qgym.engine.declaration import (
    FUNCTIONS,
    MOST_PROBABILITY,
    Checker,
    Declaration,
    DeclarationError,
    from_zero,
    never_none,
)
from qgym.engine.layout import Layout, array
from qgym.engine.structure import Structure
from qgym.engine.system import (
    BROKEN,
    DECIDE,
    ENDED,
    NO_ACTION,
    WAITING,
    Dynamics,
    System,
    Variable,
    always_allowed,
)
from qgym.engine.time_scales import TimeScales

_EVENTS_PER_STEP = 10_000
# LLVM turns a comparison with infinity into a dozen instructions.
_MOST_RATE = 1e308
_MOST_DECISIONS_IN_A_ROW = 200_000


class MarkovState(Layout):
    variables: np.ndarray = array("variables")
    # Whether holding times are drawn, or replaced by their means.
    sampled: bool
    # Zero while time passes. Otherwise a decision is due, and guarded systems count them here.
    due: int


class MarkovTotals(Layout):
    """`Totals`, with the cost as the first entry of the tally, and room for the events' rates."""

    span: float
    time: float
    tally: np.ndarray = array("tallies")
    rates: np.ndarray = array("events")


class MarkovSystem(System):
    """A system of your own: whole-number variables that change at exponential times, or in slots.

    A subclass lists its parameters as annotated fields. It names its `variables`, `events`,
    `actions` and `measures`, and defines the functions below. They take no `self`, and Numba
    compiles them. In them `s` is the state and `p` holds the parameters. `tally[0]` is the cost
    and `tally[1:]` are the measures; each is reported as an amount per unit time.

    - `rates(s, p, out)` sets `out[event]` to each event's rate.
    - `fire(s, event, p, tally)` applies an event, and returns whether a decision is now due.
    - `act(s, action, p, tally)` applies an action, and returns whether another decision follows
      at once.
    - `accrue(s, p, dt, tally)` adds what accumulates while the state lasts for `dt`.
    - `allowed(s, action, p)` says whether an action is open. By default all are.

    With several kinds of decision, keep the kind in a variable, and clear it in `act`.

    Attributes:
        variables: The entries of the state, as `Variable`s.
        events: The names of the events.
        actions: The names of the actions.
        measures: The names of `tally[1:]`.
        slotted: Whether time runs in slots. The rates are then the probabilities of a slot's
            outcomes, and sum to at most 1.
        fallback: The name of a stable baseline, which acts where a table has no entry.

    Example:
        >>> import qgym
        >>> class Admission(qgym.MarkovSystem):
        ...     penalty: float = 4.0
        ...     variables = (qgym.Variable("jobs"),)
        ...     events = ("arrival", "departure")
        ...     actions = ("refuse", "admit")
        ...
        ...     def rates(s, p, out):
        ...         out[0], out[1] = 1.0, s[0] > 0
        ...
        ...     def fire(s, event, p, tally):
        ...         s[0] -= event
        ...         return event == 0
        ...
        ...     def act(s, action, p, tally):
        ...         s[0] += action
        ...         tally[0] += p.penalty * (1 - action)
        ...         return False
        ...
        ...     def accrue(s, p, dt, tally):
        ...         tally[0] += dt * s[0]
        >>> round(qgym.solve(Admission()).cost, 4)
        2.3333
    """

    slotted: ClassVar[bool] = False
    state_type: ClassVar[type] = np.int64
    totals_layout: ClassVar[type[Layout]] = MarkovTotals
    rates: ClassVar[Any]
    fire: ClassVar[Any]
    act: ClassVar[Any]
    accrue: ClassVar[Any]
    allowed: ClassVar[Any] = staticmethod(always_allowed)

    @property
    def variables(self) -> Sequence[Variable]:
        raise DeclarationError(f"{type(self).__name__} must define variables")

    @property
    def events(self) -> Sequence[str]:
        raise DeclarationError(f"{type(self).__name__} must define events")

    @property
    def actions(self) -> Sequence[str]:
        raise DeclarationError(f"{type(self).__name__} must define actions")

    @property
    def measures(self) -> Sequence[str]:
        return ()

    @property
    def rate_bounds(self) -> Sequence[float]:
        """Optionally each event's uniformisation bound: its highest rate, or 0 if it has none.

        The simulator uniformises up to them, which keeps two policies' events in step and so
        narrows paired intervals. Any values give correct results.
        """
        return [0.0] * len(self.events)

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        """The metrics to report.

        Args:
            means: The long-run value of each of the `measures`, per unit time.
        """
        return means

    def check_state(self, s: np.ndarray) -> None:
        """Raise ValueError for a starting state whose variables contradict each other.

        Args:
            s: The value of each variable.
        """

    @cached_property
    def declaration(self) -> Declaration:
        """The compiled functions. A user's are checked on sampled states first."""
        name = type(self).__name__
        if missing := [function for function in FUNCTIONS if not hasattr(self, function)]:
            raise DeclarationError(f"{name} must define {', '.join(missing)}")
        given = [getattr(type(self), function) for function in FUNCTIONS]
        rates, fire, act, accrue, allowed = kernels = list(map(as_kernel, given))
        if kernels == given:
            return Declaration(rates, fire, act, accrue, allowed)
        checker = checker_of(self, Declaration(rates, fire, act, accrue, allowed))
        checker.check_form()
        generators = _find_declared_generators(self, checker.functions)
        with isolate_all_generators(0) if generators else nullcontext():
            checker.check_sample()
        fire, act = never_none(fire, f"{name}.fire"), never_none(act, f"{name}.act")
        return Declaration(from_zero(rates), fire, act, accrue, allowed, True, generators)

    @cached_property
    def observed(self) -> Sequence[Variable]:
        variables = list(self.variables) if isinstance(self.variables, Sequence) else []
        if not variables or not all(isinstance(v, Variable) for v in variables):
            raise DeclarationError(f"{type(self).__name__}.variables must list qgym.Variables")
        seen = [v for v in variables if not v.hidden]
        if seen != variables[: len(seen)]:
            raise DeclarationError(f"{type(self).__name__} must list its hidden variables last")
        return seen

    @property
    def job_rate(self) -> float:
        rate = getattr(self.constants, "arrival_rate", 1.0)
        return float(np.sum(rate)) or 1.0

    @property
    def _structure(self) -> Structure:
        return Structure(
            self.declaration,
            self.variables,
            self.constants,
            event_count=len(self.events),
            action_count=len(self.actions),
            tally_count=1 + len(self.measures),
        )

    @cached_property
    def counter_indices(self) -> list[int]:
        """The variables of a user's system that count for ever and affect nothing."""
        return self._structure.find_counters() if self.declaration.guarded else []

    @cached_property
    def queue_indices(self) -> list[int]:
        return [index for index in super().queue_indices if index not in self.counter_indices]

    @cached_property
    def _phase_recurrence(self) -> float:
        # Built-in systems hide their modulating phases. A slot's rare outcomes are no phases.
        modulated = self.declaration.guarded or len(self.observed) < len(self.variables)
        if self.slotted or not modulated:
            return 0.0
        return self.job_rate / self._structure.find_slowest_phase_rate()

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        return TimeScales(recurrence=self._phase_recurrence)

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.declaration)

    @cached_property
    def step_constants(self) -> Constants:
        bounds = np.array(self.rate_bounds, float)
        # Ticks far more frequent than jobs would nearly all be idle ones.
        bounds[bounds > 1000 * self.job_rate] = 0.0
        shared = {
            "system": self.constants,
            "variables": len(self.variables),
            "events": len(bounds),
            "tallies": 1 + len(self.measures),
            "slots": np.append(bounds, bounds.cumsum()),
        }
        if not self.declaration.guarded:
            return pack(**shared)
        ranges = np.array([(v.low, v.high) for v in self.variables], np.int64)
        return pack(**shared, ranges=ranges, most_rate=MOST_PROBABILITY if self.slotted else np.inf)

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = MarkovTotals(totals, self.step_constants)
        return self.summarise(dict(zip(self.measures, sums.tally[1:] / sums.span, strict=True)))

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        state = MarkovState.zeros(self.step_constants, dtype=np.int64)
        state.variables = np.array([v.start for v in self.variables] if values is None else values)
        state.sampled = not (smooth or self.slotted)
        if values is not None:
            s, allowed = state.variables, self.declaration.allowed
            if (s != values).any():
                raise ValueError(f"state must hold whole numbers, got {values.tolist()}")
            self.check_state(s)
            state.due = any(allowed(s, a, self.constants) for a in range(len(self.actions)))
        return state.flat


def _find_declared_generators(system: MarkovSystem, functions: Declaration) -> tuple[str, ...]:
    s, p, out = np.zeros(1, np.int64), system.constants, np.zeros(1)
    names = (
        find_generators(functions.rates, s, p, out)
        | find_generators(functions.fire, s, 0, p, out)
        | find_generators(functions.act, s, 0, p, out)
        | find_generators(functions.accrue, s, p, 1.0, out)
    )
    return tuple(sorted(names))


def checker_of(system: MarkovSystem, functions: Declaration | None = None) -> Checker:
    return Checker(
        type(system).__name__,
        functions or system.declaration,
        [*system.observed, *system.variables[len(system.observed) :]],
        system.events,
        system.actions,
        system.measures,
        system.slotted,
        system.constants,
    )


def broken(system: System, state: np.ndarray) -> ValueError:
    """The error for a step that returned BROKEN and left this state."""
    name = type(system).__name__
    if not isinstance(system, MarkovSystem):
        return ValueError(f"{name} reached a state in which nothing can happen")
    view, checker = MarkovState(state, system.step_constants), checker_of(system)
    s, function = view.variables, "act" if view.due else "fire"
    try:
        checker.out_of_range(function, s, f"and leaves the state {checker.show(s)}")
        if not view.due:
            checker.check_state(s, deciding=False)
    except DeclarationError as error:
        return error
    if view.due > _MOST_DECISIONS_IN_A_ROW:
        what = f"{_MOST_DECISIONS_IN_A_ROW:,} decisions have followed each other and no time passes"
        return checker.fault("act", what, s)
    rates = np.zeros(len(system.events))
    system.declaration.rates(s, system.constants, rates)
    if not (view.due or rates.any()):
        return checker.fault("rates", "all rates are zero, so nothing can happen any more", s)
    return DeclarationError(f"{name}.{function} adds a cost of nan, and leaves {checker.show(s)}")


class _Slots(Layout):
    """Each event's slot in the uniformised chain: its width, and where it ends."""

    widths: np.ndarray = array("events")
    ends: np.ndarray = array("events")


@compiled
def _draw(rates: np.ndarray, slots: _Slots, chance: float) -> tuple[int, float, float]:
    """Each event has a slot as wide as its rate or its bound. Returns the slot that `chance`
    hits, how far into it, and the width of them all, which is NaN if a rate is bad.

    Counting the slots to the left avoids a branch that cannot be predicted, and unsigned indices
    spare compiled code its check for negative ones.
    """
    events, one = np.uint64(len(rates)), np.uint64(1)
    widths, ends, covered, event = slots.widths, slots.ends, True, 0
    for e in range(events):
        covered &= (rates[e] >= 0.0) & (rates[e] <= widths[e])
    if covered:
        # The slots are known beforehand, so the draw need not wait for the rates.
        total = ends[events - one]
        point = chance * total
        for e in range(events - one):
            event += point > ends[e]
        return event, ends[np.uint64(event)] - point, total
    total = 0.0
    for e in range(events):
        total += max(rates[e], widths[e]) if rates[e] >= 0.0 else np.nan
    edge, point = 0.0, chance * total
    offset = point
    for e in range(events - one):
        edge += max(rates[e], widths[e])
        passed = point >= edge
        event += passed
        offset = point - edge if passed else offset
    return event, offset, total


@compiled
def _state_is_sound(s: np.ndarray, tally: np.ndarray, chain: Constants) -> bool:
    sound = tally[0] > -np.inf
    for i in range(len(s)):
        sound &= chain.ranges[i, 0] <= s[i] <= chain.ranges[i, 1]
    return sound


@compiled
def _slot_is_sound(rates: np.ndarray, tally: np.ndarray, chain: Constants) -> bool:
    total = 0.0
    for event in range(len(rates)):
        total += rates[event]
    return total <= chain.most_rate and tally[0] > -np.inf


@compiled
def _trusted(values: np.ndarray, tally: np.ndarray, chain: Constants) -> bool:
    return True


@compiled
def _until_horizon(
    dt: float, rate: float, chain: Constants, rng: np.ndarray, sums: np.ndarray
) -> tuple[float, bool]:
    """The holding time, cut short at the horizon, and whether the horizon comes first."""
    if chain.slotted:
        # A finite run needs the geometric number of slots itself, not its mean.
        dt = max(np.ceil(exponential(rng, CLOCKS) / -np.log1p(-min(rate, 1.0))), 1.0)
    left = chain.run_horizon - sums[-1]
    over = not dt <= left
    sums[-1] += left if over else dt
    return left if over else dt, over


@compiled
def _system_constants(chain: Constants) -> Constants:
    return chain.system


@cache
def dynamics_of(declaration: Declaration, stops: bool = False) -> Dynamics:
    """With `stops`, the last total is the time that the run has lasted; see `horizon.py`."""
    rates, fire, act, accrue, allowed, guarded, generators = declaration
    state_is_sound = _state_is_sound if guarded else _trusted
    slot_is_sound = _slot_is_sound if guarded else _trusted

    @compiled
    def step(
        flat: np.ndarray, action: int, chain: Constants, rng: np.ndarray, sums: np.ndarray
    ) -> int:
        state, totals = MarkovState(flat, chain), MarkovTotals(sums, chain)
        s, tally, now, p = state.variables, totals.tally, totals.rates, chain.system
        if action != NO_ACTION:
            again = act(s, action, p, tally)
            if guarded:
                state.due += 1
                if state.due > _MOST_DECISIONS_IN_A_ROW or not state_is_sound(s, tally, chain):
                    return BROKEN
            if again:
                return DECIDE
        elif state.due:
            return DECIDE
        status, elapsed, slots = WAITING, 0.0, _Slots(chain.slots, chain)
        for _ in range(_EVENTS_PER_STEP):
            chance = uniform(rng, EVENTS)
            rates(s, p, now)
            event, offset, total = _draw(now, slots, chance)
            # The mean holding time gives the same long-run totals with less noise (Fox and Glynn).
            dt = (exponential(rng, CLOCKS) if state.sampled else 1.0) / total
            over = False
            if stops:
                dt, over = _until_horizon(dt, total, chain, rng, sums)
            accrue(s, p, dt, tally)
            if over and total >= 0.0:
                status, elapsed = ENDED, elapsed + dt
                break
            if not (0.0 < total < _MOST_RATE and slot_is_sound(now, tally, chain)):
                status = BROKEN
                break
            elapsed += dt
            if offset < now[np.uint64(event)]:
                due = fire(s, event, p, tally)
                if not state_is_sound(s, tally, chain):
                    status = BROKEN
                    break
                if due:
                    status = DECIDE
                    break
        state.due = status == DECIDE
        totals.span += elapsed
        totals.time += elapsed
        return status

    for generator in generators:
        step = wrap_step_with_generator(step, generator)
    return Dynamics(step, allowed, constants_of=_system_constants)
