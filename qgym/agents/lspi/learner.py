"""A round explores with the policy, and then improves it on all the transitions so far."""

import math
from functools import partial

import numpy as np

from qgym.agents.encoding import Encoding, fit_encoding
from qgym.agents.learned import Arrays, Learned
from qgym.agents.lspi.basis import Basis, random_basis
from qgym.agents.lspi.control_variates import control_variates
from qgym.agents.lspi.estimates import advantages, evaluate
from qgym.agents.lspi.experience import Experience, Steps
from qgym.agents.lspi.exploration import explore
from qgym.agents.sampling import EXPLORATION, ROLLOUTS, WEIGHTS, Copies, widened
from qgym.agents.settings import LspiSettings
from qgym.engine.policy import Rule
from qgym.engine.system import UNBOUNDED, System, is_unbounded

# The regression's work grows with the cube of its weights.
_USUAL_WEIGHTS, _MOST_WEIGHTS = 1600, 6000
_MOST_STATES = 200_000
_SAMPLE, _STEPS_PER_COPY = 4096, 64
_ITERATIONS = 2
# The first policies may be unstable, so in these rounds every copy starts anew.
_EARLY_ROUNDS = 3
_RESTART_ONE_IN, _STEADY_ROUNDS = 16, 3
# A copy with queues of this many typical lengths restarts. Those lengths may grow only slowly.
_FARTHEST, _GROWTH = 5.0, 1.25
# The inputs extrapolate better than the units, so they get less of the ridge penalty.
_INPUT_RIDGE = 1 / 30
_OF_FIXED_SHAPE = "noise", "typical", "limits", "steady"


class Lspi:
    def __init__(self, system: System, settings: LspiSettings, heuristic: Rule, seed: int) -> None:
        self._system, self._settings = system, settings
        self._heuristic, self._seed = heuristic, seed
        count = min(settings.envs, settings.round_steps // _STEPS_PER_COPY)
        self._copies = Copies(system, count, seed, ROLLOUTS, smooth=False)
        size, actions = len(system.observed), len(system.actions)
        if 2 * size * actions > _MOST_WEIGHTS:
            raise ValueError(
                f"{size} observed variables and {actions} actions are too many for 'lspi'; "
                "use the agent 'search'"
            )
        self._queues = np.flatnonzero(list(map(is_unbounded, system.observed)))
        self._seen = Experience(size, actions)
        encoding = fit_encoding(system, np.vstack(system.bounds).clip(-9, 9), sort=False)
        self._basis = Basis(encoding, np.zeros((len(encoding.kinds), 0), np.float32))
        self._outputs = np.zeros((self._basis.width, actions), np.float32)
        self._noise, self._typical = np.ones(1), np.ones(len(self._queues))
        self._limits = np.full(size, UNBOUNDED)
        # For how many rounds the queues have kept their typical lengths.
        self._steady = np.zeros(1, np.int64)

    def state(self) -> Arrays:
        own = {name: getattr(self, f"_{name}") for name in ("outputs", *_OF_FIXED_SHAPE)}
        basis = {**self._basis.encoding._asdict(), "hidden": self._basis.hidden}
        return {**self._copies.state(), **self._seen.state(), **basis, **own}

    def restore(self, state: Arrays) -> None:
        self._copies.restore(state)
        self._seen.restore(state)
        self._basis = Basis(Encoding(*(state[name] for name in Encoding._fields)), state["hidden"])
        self._outputs = state["outputs"].reshape(self._basis.width, self._seen.actions)
        for name in _OF_FIXED_SHAPE:
            np.copyto(getattr(self, f"_{name}"), state[name], casting="no")

    def learn(self, number: int) -> None:
        seen, steps = self._seen, self._played(number)
        if len(seen.visits) > _MOST_STATES:
            # The scores carry what the forgotten transitions taught.
            seen.forget()
        seen.add(steps)
        lengths = np.abs(steps.obs).mean(axis=0)
        lengths = np.maximum(lengths, np.where(seen.widths > 0, seen.widths, 1))[self._queues]
        ratios = lengths / self._typical
        steady = ((ratios < _GROWTH) & (ratios > 1 / _GROWTH**2)).all()
        self._steady[0] = (self._steady[0] + 1) * steady
        self._typical = np.minimum(lengths, _GROWTH * self._typical) if number else lengths
        if self._settings.warm:
            self._limits = widened(self._system, self._limits if number else None, steps.obs)
        self._improve(steps, number)

    def _new_basis(self, steps: Steps, number: int) -> Basis:
        rng = np.random.default_rng([self._seed, WEIGHTS, number])
        sample = steps.obs[rng.integers(len(steps.obs), size=_SAMPLE)]
        units = min(self._settings.units, _USUAL_WEIGHTS // self._seen.actions)
        return random_basis(fit_encoding(self._system, sample, sort=False), sample, units, rng)

    def _improve(self, steps: Steps, number: int) -> None:
        settings, seen = self._settings, self._seen
        # Once the queues are steady, the second half of the run keeps its units and averages its
        # fits. That calms policy chatter.
        averaged = min(number - math.ceil(settings.rounds / 2), self._steady[0] - _STEADY_ROUNDS)
        obs, masks = seen.obs, seen.masks
        scores, precision = self._basis.layer(obs) @ self._outputs, self._precision(obs)
        if averaged < 0:
            self._basis = self._new_basis(steps, number)
        basis = self._basis
        features = basis.features(obs)
        layer = features[:, -basis.width :]
        controls = control_variates(seen, layer[:, : len(basis.hidden)])
        ridge = settings.ridge * np.repeat([_INPUT_RIDGE, 1], basis.hidden.shape)
        for iteration in range(_ITERATIONS):
            if number or iteration:
                actions = np.where(masks, scores, np.inf).argmin(axis=1)
            else:
                # The first policy is whichever action each state happened to try most.
                actions = seen.sums[:, 0].reshape(masks.shape).argmax(axis=1)
            found = evaluate(seen, actions, features, controls, precision, settings.horizon)
            self._noise[0] = found.noise
            fit = partial(advantages, seen, actions, found, layer, precision, scores, ridge=ridge)
            if averaged < 0:
                # New units share no weights with the old ones, so the targets are damped.
                self._outputs = fit(settings.damping)
            else:
                step = settings.damping / (1 + averaged / 3)
                self._outputs = self._outputs + step * (fit(1.0) - self._outputs)
            scores = layer @ self._outputs

    def policy(self) -> Learned:
        arrays = {**self._basis.network(self._outputs), "limits": self._limits}
        return Learned(self._system, "network", arrays, self._heuristic)

    def _congestion(self, obs: np.ndarray) -> np.ndarray:
        """The mean of the queues, each in its typical length."""
        return np.abs(obs[:, self._queues]) @ (1 / self._typical) / max(len(self._queues), 1)

    def _precision(self, obs: np.ndarray) -> np.ndarray:
        """One over a TD error's variance, up to a factor. The errors grow with the queues."""
        return 4 / (1 + self._congestion(obs)) ** 2

    def _played(self, number: int) -> Steps:
        settings, copies = self._settings, self._copies
        copies.refresh(number, one_in=1 if number < _EARLY_ROUNDS else _RESTART_ONE_IN)
        if number:
            copies.restart(self._congestion(copies.obs) > _FARTHEST)

        def scores(obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
            if settings.warm and not number:
                chosen = self._heuristic.decide(obs, masks)
                return -3.0 * (np.arange(masks.shape[1]) == chosen[:, None])
            sharpness = np.sqrt(self._precision(obs)) / (settings.temperature * self._noise)
            return self._basis.layer(obs) @ self._outputs * sharpness[:, None]

        rng = np.random.default_rng([self._seed, EXPLORATION, number])
        return explore(copies, scores, settings.round_steps, settings.exploration, rng)
