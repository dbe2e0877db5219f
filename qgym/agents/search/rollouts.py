"""Paired rollouts: two policies play on from one state, on the same random numbers."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from qgym.base.compiler import Kernel, bind, numba_random_state
from qgym.base.fingerprint import is_built_in
from qgym.base.limits import RunawayError
from qgym.base.streams import POLICY, seed_streams
from qgym.engine.baselines import fallback_rule
from qgym.engine.counting import counted
from qgym.engine.markov import broken
from qgym.engine.policy import Rule, Turn
from qgym.engine.simulate import available_cores, looping
from qgym.engine.states import enlarged, enlarged_to
from qgym.engine.system import BROKEN, COST, CROWDED, ENDED, FULL, REFUSED, SPAN, WAITING, System
from qgym.engine.table import first_allowed

# Training draws from branches of its seed that no evaluation uses.
PILOT, ROLLOUT, NOISE = range(10_010, 10_013)
# Compiled code cannot be interrupted, so it returns after this many decisions.
_DECISIONS_PER_CALL = 1_000_000
_READINGS = 4096
# A pilot run must last this many relaxation times for its estimate of them to be of use.
_RELAXATIONS_SEEN = 100


class Player:
    """Plays rules that share their machine code, from states that it is given."""

    def __init__(self, rule: Rule) -> None:
        rule = fastest(rule)
        self.system = system = rule.system
        self.start = system.initial_state(None, smooth=True)
        self._built_in = is_built_in(type(system))
        self._loops: dict[Kernel, Kernel] = {}
        self._totals, self._observed = system.totals_size, len(system.observed)
        self._actions = len(system.actions)

    def play(
        self, rule: Rule, state: np.ndarray, turn: Turn, span: float, decisions: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Play for a span, or for some decisions. Returns the totals and the state at the end.

        The state is changed in place, unless it has to grow or its run ends.
        """
        rule, system = fastest(rule), self.system
        totals, size, p = np.zeros(self._totals), self._observed, system.step_constants
        if rule.choose not in self._loops:
            arguments = state, size, p, rule.constants, turn, totals, 0.0, 0, 0
            self._loops[rule.choose] = bind(looping(system.dynamics, rule.choose), *arguments)
        loop, status, first = counted(self._loops[rule.choose]), WAITING, True
        while totals[SPAN] < span and decisions > 0:
            seen = len(state) if rule.whole_state else size
            # The first call only finds the decision that is due.
            steps = 1 if first else int(min(decisions, _DECISIONS_PER_CALL))
            status = loop(state, seen, p, rule.constants, turn, totals, span, steps, status)
            decisions, first = decisions - steps * (not first), False
            if status in (CROWDED, FULL):
                state = enlarged(system, state[None])[0]
                status = WAITING if status == FULL else status
            elif status == REFUSED:
                raise rule.refusal(state[:size])
            elif status == BROKEN:
                raise broken(system, state)
            elif status == ENDED:
                state, status, turn.memory[:] = self.start.copy(), WAITING, 0.0
        return totals, state

    def turn(self, rule: Rule, streams: np.ndarray) -> Turn:
        """A rule's workspace, with a copy of the random streams. Its options set its memory."""
        if not self._built_in:
            # A user's system may draw from Numba's own generator.
            numba_random_state(int(streams[POLICY, 0]) % 2**32)
        return Turn(np.zeros(self._actions), np.zeros(fastest(rule).memory), streams.copy())


def fastest(rule: Rule) -> Rule:
    return rule.equivalent or rule


def jobs_per_decision(system: System) -> float:
    """Roughly, from the first decisions of the fallback baseline."""
    rule = fallback_rule(system) or first_allowed(system)
    player, decisions = Player(rule), 256
    turn = player.turn(rule, seed_streams(0, PILOT))
    totals, _ = player.play(rule, player.start.copy(), turn, math.inf, decisions)
    return float(totals[SPAN] * system.job_rate / decisions)


class Pilot(NamedTuple):
    """What a run of the starting policy shows. `states` are spread evenly over it."""

    states: list[np.ndarray]
    observations: np.ndarray
    span_per_decision: float
    # The decisions that congestion takes to forget its past: its integrated autocorrelation time.
    relaxation: float


def pilot_run(rule: Rule, seed: int, most_decisions: int, states: int) -> Pilot:
    """Run until the relaxation time can be told, doubling the gap between readings."""
    player = Player(rule)
    system, state = player.system, player.start.copy()
    turn = player.turn(rule, seed_streams(seed, PILOT))
    size, gap = len(system.observed), 4
    while True:
        seen, kept, span = np.empty((_READINGS, size)), [], 0.0
        for reading in range(_READINGS):
            totals, state = player.play(rule, state, turn, math.inf, gap)
            seen[reading], span = state[:size], span + totals[SPAN]
            if reading % max(_READINGS // states, 1) == 0:
                kept.append(state.copy())
        relaxation = autocorrelation_time(system.congestion(seen))
        if relaxation * _RELAXATIONS_SEEN < _READINGS or 8 * gap * _READINGS > most_decisions:
            if not span > 0:
                raise ValueError("no time passes between the system's decisions: nothing to learn")
            return Pilot(kept[:states], seen, span / (gap * _READINGS), relaxation * gap)
        gap *= 8


def autocorrelation_time(series: np.ndarray) -> float:
    """One half plus the sum of the autocorrelations, up to the first that is not positive."""
    spectrum = np.fft.rfft(series - series.mean(), 2 * len(series))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(series)]
    if not covariances[0] > 0:
        return 0.5
    return float(covariances[: (covariances > 0).argmin()].sum() / covariances[0] - 0.5)


class Pairs:
    """Each pair has a chain of its own, which goes on from round to round."""

    def __init__(self, rule: Rule, states: list[np.ndarray], seed: int) -> None:
        self._player, self._seed, self.states = Player(rule), seed, list(states)

    @property
    def system(self) -> System:
        return self._player.system

    def differences(
        self, rules: list[tuple[Rule | None, Rule | None]], span: float, number: int
    ) -> np.ndarray:
        """For each pair of rules, the first one's cost less the second's, in round `number`.

        None stands for a rule that could not be built, and costs infinitely much.
        """

        def compare(pair: int) -> float:
            streams = seed_streams(self._seed, ROLLOUT, number, pair)
            (first, one), (second, other) = (
                self._cost(r, pair, span, streams) for r in rules[pair]
            )
            # Going on from the cheaper run keeps a poor rule's backlog out of later rounds.
            self.states[pair] = one if first <= second else other
            return 0.0 if first == second else first - second

        with ThreadPoolExecutor(available_cores()) as pool:
            try:
                return np.array(list(pool.map(compare, range(len(rules)))))
            finally:
                pool.shutdown(cancel_futures=True)

    def _cost(
        self, rule: Rule | None, pair: int, span: float, streams: np.ndarray
    ) -> tuple[float, np.ndarray]:
        player = self._player
        if rule is None:
            return math.inf, self.states[pair]
        turn = player.turn(rule, streams)
        try:
            totals, state = player.play(rule, self.states[pair].copy(), turn, span)
        except RunawayError:
            return math.inf, player.start.copy()
        return totals[COST] / totals[SPAN], state

    def stacked(self) -> np.ndarray:
        """The states as rows of one length. That is also how they go on, so a resume is exact."""
        longest = max(map(len, self.states))
        self.states = [enlarged_to(self.system, state[None], longest)[0] for state in self.states]
        return np.array(self.states)

    def restore(self, states: np.ndarray) -> None:
        start = enlarged_to(self.system, self._player.start[None], states.shape[-1])
        if states.shape != (len(self.states), start.shape[1]) or states.dtype != start.dtype:
            raise ValueError("the states do not fit")
        self.states = list(states.copy())
