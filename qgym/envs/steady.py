"""States of a system in the long run, from one run of a compiled policy.

States are taken at decisions, a random number of decisions apart. The mean gap is quadrupled until
successive observations have a correlation below one half. The earlier passes are the warm-up.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qgym.base.compiler import Constants, Kernel, bind, compiled
from qgym.base.limits import RunawayError, TooLargeError
from qgym.base.memo import remembered
from qgym.base.streams import seed_streams
from qgym.engine.baselines import fallback_rule, find_baseline
from qgym.engine.markov import broken
from qgym.engine.policy import MIXED, Rule, Turn
from qgym.engine.simulate import looping
from qgym.engine.states import enlarged, enlarged_to
from qgym.engine.system import (
    BROKEN,
    COST,
    CROWDED,
    DECIDE,
    ENDED,
    FULL,
    REFUSED,
    SPAN,
    WAITING,
    System,
)

_MOST_STATES, _FEWEST_STATES, _MOST_ENTRIES = 4096, 256, 2**19
_STATES_OF_A_WARMUP = 64
_FIRST_GAP, _LONGEST_PASS = 16, 2**24
# Steps that end without a decision, in a row. The environment gives up after as many.
_PATIENCE = 1000

# A baseline's name and its options, in a form that can be hashed. No name stands for the default.
Choice = tuple[str | None, tuple[tuple[str, Any], ...]]
DEFAULT: Choice = (None, ())


class UnsettledError(ValueError):
    """A run that reaches no steady state."""


class Sample(NamedTuple):
    """States at decisions, the span and cost of the step into each, and their long-run means."""

    states: np.ndarray
    steps: np.ndarray
    mean_step: np.ndarray


def read_choice(system: System, given: Any) -> Choice | None:
    """What `steady_start` asks for, checked without solving or simulating."""
    if given is None or isinstance(given, bool | np.bool_):
        choice = DEFAULT if given else None
    else:
        options = dict(given) if isinstance(given, Mapping) else {"name": given}
        if not isinstance(name := options.pop("name", None), str):
            raise ValueError(f"steady_start must be true, false or a baseline, got {given!r}")
        if name != "optimal":
            find_baseline(system, name)
        choice = name, tuple((key, _hashable(value)) for key, value in options.items())
    if choice and system.finite:
        raise ValueError(
            "steady_start needs a system that runs for ever, but this one replays a trace or "
            "ends after a number of jobs"
        )
    return choice


def _hashable(value: Any) -> Any:
    listed = np.iterable(value) and not isinstance(value, str | Mapping)
    return tuple(map(_hashable, value)) if listed else value


def _rule(system: System, choice: Choice) -> Rule:
    from qgym.solvers.exact import find_optimum

    name, options = choice[0], dict(choice[1])
    if name is None and system.fallback is None:
        try:
            return _rule(system, ("optimal", ()))
        except (TooLargeError, UnsettledError):
            return _at_random(system)
    if name == "optimal":
        policy = find_optimum(system, **options).policy
    else:
        policy = find_baseline(system, name or str(system.fallback)).build(system, options)
    if not isinstance(policy, Rule) or policy.bound or policy.simulated_only:
        raise UnsettledError(f"steady_start: '{policy.name}' cannot run in the environment")
    return policy


def _at_random(system: System) -> Rule:
    rule = Rule(system, _taking_any(system.dynamics.allowed))
    rule.name = "random actions"
    return rule


@cache
def _taking_any(allowed: Kernel) -> Kernel:
    @compiled
    def take_any(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        for action in range(len(turn.weights)):
            turn.weights[action] = allowed(obs, action, p)
        return MIXED

    return take_any


class _Run:
    """One run from empty. A finite one starts again when it ends."""

    def __init__(self, system: System, rule: Rule, seed: int) -> None:
        self.system, self.rule, self.size = system, rule, len(system.observed)
        self.gaps = np.random.default_rng(seed)
        self.turn = Turn(np.zeros(len(system.actions)), np.zeros(rule.memory), seed_streams(seed))
        self.totals = np.zeros(system.totals_size)
        self.state, self.status = system.initial_state(), WAITING
        self.loop = bind(looping(system.dynamics, rule.choose), *self._arguments(1))

    def _arguments(self, decisions: int) -> tuple[Any, ...]:
        seen = len(self.state) if self.rule.whole_state else self.size
        constants = self.system.step_constants, self.rule.constants
        return self.state, seen, *constants, self.turn, self.totals, np.inf, decisions, self.status

    def advance(self, decisions: int) -> None:
        """Take this many decisions, or fewer if the state must grow, and stop at the next."""
        for _ in range(_PATIENCE):
            status = self.status = self.loop(*self._arguments(decisions))
            if status in (CROWDED, FULL):
                self.state = enlarged(self.system, self.state[None])[0]
                self.status = WAITING if status == FULL else DECIDE
            elif status == ENDED:
                self.state, self.status = self.system.initial_state(), WAITING
            elif status == REFUSED:
                raise self.rule.refusal(self.state[: self.size])
            elif status == BROKEN:
                raise broken(self.system, self.state)
            if self.status == DECIDE:
                return
            decisions = 1
        raise UnsettledError(f"{type(self.system).__name__} meets no decision for too long")

    def sample(self, count: int, gap: int) -> Sample:
        # Equal gaps could keep in step with a cycle of the system.
        gaps = self.gaps.integers(gap // 2, gap + gap // 2, count).tolist()
        states, marks, totals = [], [], self.totals
        totals[:] = 0
        for decisions in gaps:
            self.advance(decisions)
            span, cost = totals[SPAN], totals[COST]
            self.advance(1)
            marks.append((totals[SPAN] - span, totals[COST] - cost))
            states.append(self.state.copy())
        length = len(self.state)
        rows = [enlarged_to(self.system, state[None], length) for state in states]
        mean_step = totals[[SPAN, COST]] / (sum(gaps) + count)
        return Sample(np.concatenate(rows), np.array(marks), mean_step)

    def settled(self, count: int) -> Sample:
        """A pass of nearly independent states, after a warm-up."""
        system, gap = self.system, _FIRST_GAP
        if self.rule.stable is False:
            raise self._unsettled()
        try:
            while self.totals[SPAN] * system.job_rate < system.get_time_scales({}).min_warmup:
                before = self.totals[SPAN]
                self.advance(1000)
                if self.totals[SPAN] == before:
                    break
            while True:
                sample = self.sample(count, gap)
                obs = sample.states[:, : self.size].astype(float)
                congestion = _correlation(system.congestion(obs))
                # Among many entries some would look correlated by chance, so they are averaged.
                if max(congestion, float(np.mean([_correlation(entry) for entry in obs.T]))) < 0.5:
                    return sample
                if count * gap >= _LONGEST_PASS:
                    break
                gap *= 4
        except RunawayError:
            raise self._unsettled() from None
        # A trend or a random walk has a correlation of 1 - c / count, with c of about 3 to 10.
        if congestion > 1 - 16 / count:
            raise self._unsettled()
        return sample

    def _unsettled(self) -> UnsettledError:
        return UnsettledError(
            f"steady_start: the queues do not settle under '{self.rule.name}'; name a stable "
            "baseline as steady_start, or lower the load"
        )


def _correlation(series: np.ndarray) -> float:
    """Between successive values."""
    centred = series - series.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred)) if np.ptp(series) else 0.0


@remembered(maxsize=8)
def steady_sample(system: System, choice: Choice) -> Sample:
    """States to start from. They depend on no seed."""
    return _settled_sample(system, _rule(system, choice))


def _settled_sample(system: System, rule: Rule) -> Sample:
    run = _Run(system, rule, 0)
    return run.settled(min(max(_MOST_ENTRIES // len(run.state), _FEWEST_STATES), _MOST_STATES))


def steady_state(system: System, choice: Choice, seed: int) -> np.ndarray:
    """One state to start from, which is cheaper where a system serves a single episode."""
    run = _Run(system, _rule(system, choice), seed)
    run.settled(_STATES_OF_A_WARMUP)
    return run.state


@remembered(maxsize=8)
def typical_sample(system: System) -> Sample:
    """States that show how large observations and rewards get. Finding them solves nothing."""
    rule = fallback_rule(system) or _at_random(system)
    if system.finite:
        return _Run(system, rule, 0).sample(_MOST_STATES, _FIRST_GAP)
    try:
        return steady_sample(system, DEFAULT) if system.fallback else _settled_sample(system, rule)
    except UnsettledError:
        # About what one episode from empty meets.
        return _Run(system, rule, 0).sample(_FEWEST_STATES, 4)
