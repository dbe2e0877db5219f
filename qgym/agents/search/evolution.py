"""Evolution strategies with antithetic pairs (Salimans and others).

A round draws standard normal noise e_k for each of n pairs, and plays the weights w + s e_k and
w - s e_k from one state on common random numbers. With d_k the difference of their costs, the mean
of e_k d_k / rms(d) estimates the direction in which the cost rises. The weights move against a
running mean of that. The step falls to zero over the run, and the spread s falls too.
"""

import numpy as np

from qgym.agents.encoding import fit_encoding
from qgym.agents.learned import Arrays, Learned
from qgym.agents.search.classes import CLASSES
from qgym.agents.search.pool import fit_scales
from qgym.agents.search.rollouts import NOISE, Pairs, pilot_run
from qgym.agents.settings import SearchSettings
from qgym.engine.policy import Rule
from qgym.engine.system import System, is_unbounded

_FEWEST_PAIRS, _MOST_PAIRS, _USUAL_PAIRS = 8, 256, 32
# A rollout lasts this many relaxation times, so that what an action leads to is counted.
_RELAXATIONS = 32
# Each pair tries one direction, so many weights need many pairs, even if rollouts must shrink.
_WEIGHTS_PER_PAIR = 14
_SHORTEST_ROLLOUT = 4000
_FINAL_SPREAD = 0.4
# The heuristic takes over at this multiple of the longest queue seen.
_MARGIN = 10


class EvolutionStrategies:
    def __init__(
        self, system: System, settings: SearchSettings, heuristic: Rule, seed: int
    ) -> None:
        self._system, self._settings, self._heuristic, self._seed = (
            system,
            settings,
            heuristic,
            seed,
        )
        self._kind, round_steps = str(settings.policy), settings.round_steps
        assert round_steps is not None
        # A faster variant of the heuristic may leave parts of the observation out.
        plain = (
            heuristic
            if self._kind == "options"
            else Rule(system, heuristic.choose, heuristic.constants, memory=heuristic.memory)
        )
        pilot = pilot_run(plain, seed, 4 * round_steps, _MOST_PAIRS)
        self._structure = self._fitted(pilot.observations)
        self._class = CLASSES[self._kind](system, self._structure, heuristic)
        self.origin = self._class.origin
        wanted = settings.rollout or max(_RELAXATIONS * pilot.relaxation, _SHORTEST_ROLLOUT)
        fewest = max(_FEWEST_PAIRS, len(self._class.start) // _WEIGHTS_PER_PAIR)
        pairs = int(min(max(round_steps / (2 * wanted), fewest), _MOST_PAIRS))
        self.rollout = round_steps // (2 * pairs)
        self._span = self.rollout * pilot.span_per_decision
        self._weights = self._class.start.copy()
        self._velocity = np.zeros_like(self._weights)
        states = [pilot.states[i * len(pilot.states) // pairs] for i in range(pairs)]
        self._pairs = Pairs(self._class.rule(self._weights), states, seed)
        self._watched = np.flatnonzero(list(map(is_unbounded, system.observed)))
        self._longest = np.array([np.abs(pilot.observations[:, self._watched]).max(initial=1.0)])

    def _fitted(self, observations: np.ndarray) -> Arrays:
        if self._kind == "pool":
            return fit_scales(self._system, observations)
        if self._kind != "neural":
            return {}
        shape = np.array([self._settings.history or 0, self._settings.warm_start])
        return {**fit_encoding(self._system, observations)._asdict(), "shape": shape}

    def state(self) -> Arrays:
        learnt = {"weights": self._weights, "velocity": self._velocity, "longest": self._longest}
        return {**learnt, "states": self._pairs.stacked()}

    def restore(self, state: Arrays) -> None:
        for name in ("weights", "velocity", "longest"):
            np.copyto(getattr(self, f"_{name}"), state[name], casting="no")
        self._pairs.restore(state["states"])

    def learn(self, number: int) -> None:
        settings, progress, count = (
            self._settings,
            number / self._settings.rounds,
            len(self._pairs.states),
        )
        spread = settings.spread * (1 - (1 - _FINAL_SPREAD) * progress)
        rng = np.random.default_rng([self._seed, NOISE, number])
        noise = rng.standard_normal((count, len(self._weights)))
        rules = [(self._rule(spread * e), self._rule(-spread * e)) for e in noise]
        differences = _standardised(self._pairs.differences(rules, self._span, number))
        self._velocity += (1 - settings.momentum) * (differences @ noise / count - self._velocity)
        # More pairs give a truer direction, which bears a longer step.
        rate = settings.learning_rate * (1 - progress) * (count / _USUAL_PAIRS) ** 0.5
        decay = self._class.decay * (1 - progress) ** 2 * (self._weights - self._class.start)
        self._weights -= rate * self._velocity + decay
        seen = self._pairs.stacked()[:, self._watched]
        self._longest = np.maximum(self._longest, np.median(np.abs(seen).max(axis=1, initial=0)))

    def _rule(self, change: np.ndarray) -> Rule | None:
        try:
            return self._class.rule(self._weights + change)
        except ValueError:
            # A baseline may refuse a value, as one that it knows to be unstable.
            return None

    def policy(self) -> Learned:
        # If a baseline refuses the weights, the last step back along the path is tried, and so on.
        shares = (1.0, 0.9, 0.5, 0.0)
        back = next(x for x in shares if self._rule((x - 1) * (self._weights - self._class.start)))
        weights = self._class.start + back * (self._weights - self._class.start)
        arrays = {**self._structure, "weights": weights, "limits": _MARGIN * self._longest}
        return Learned(self._system, self._kind, arrays, self._heuristic)


def _standardised(differences: np.ndarray) -> np.ndarray:
    """Over their root mean square. A run that failed counts as three times that."""
    finite = differences[np.isfinite(differences)]
    scale = np.sqrt(np.mean(finite**2)) if finite.any() else 1.0
    return (differences / scale).clip(-3, 3)
