"""One round of the critic: sample the policy, add hidden units, and solve for both heads."""

import numpy as np

from qgym.agents.afterstates import afterstates_at, has_afterstates
from qgym.agents.critic.features import Features
from qgym.agents.critic.hidden_units import GROUP_SIZE, add_units
from qgym.agents.critic.lstd import Head, advantage_step, equations, value_step
from qgym.agents.critic.successors import successors
from qgym.agents.critic.transitions import Inputs, Transitions, sample_weights
from qgym.agents.encoding import encoded, fit_encoding
from qgym.agents.learned import Arrays
from qgym.agents.sampling import OTHER, TAKEN, WEIGHTS, PairedCopies, Pairs, widened
from qgym.agents.settings import Sampled
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Policy, action_masks_at
from qgym.engine.system import System

_CONTRAST = 30.0
# The share of the copies that the pilot run may leave beyond what the first policy usually meets.
_MOST_BEYOND = 0.15
# Shares of the run.
_UNITS_ADDED_BY, _AVERAGING_FROM = 0.5, 0.6


class Critic:
    """Owns the copies that it samples, and the box of observations that they have covered.

    `pilot` is a pilot run of the first policy, which fixes the scales of the inputs.
    """

    def __init__(self, system: System, settings: Sampled, first: Policy, seed: int) -> None:
        self.system, self._settings, self._seed = system, settings, seed
        plain = isinstance(system, MarkovSystem) and len(system.variables) == len(system.observed)
        if settings.use_rates and not plain:
            raise ValueError("use_rates needs a Markov system with no hidden variable")
        self._copies = PairedCopies(system, settings.envs, seed)
        usual = widened(system, None, self._copies.warm_up(first))
        self._copies.refresh(0, one_in=4)
        self.pilot = pilot = self._copies.sample(first, settings.round_steps, settings.exploration)
        self.limits = widened(system, None, pilot.obs)
        if 1 - self._copies.within(usual).mean() > _MOST_BEYOND:
            # Exploration overloads some queue, such as a slow server's, and would take every copy
            # to states that no good policy meets.
            self._copies.confine(usual)
            self.limits = np.minimum(self.limits, usual)
        states = pilot.obs
        if has_afterstates(system):
            states = np.concatenate(
                [afterstates_at(self.system, pilot.obs, a)[0] for a in pilot.actions]
            )
        self._encoding = fit_encoding(system, states)
        # Some variables only record the action, until the next event. A state's value under the
        # policy is smoother without them, and stays right when the policy changes its mind there.
        self._value_mask = np.ones(len(self._encoding.kinds), np.float32)
        if isinstance(system, MarkovSystem):
            records_action = np.ptp(pilot.next_obs, axis=(0, 1)) == 0
            records_action &= np.ptp(states, axis=0) > 0
            self._value_mask[1:] = ~records_action[self._encoding.columns[1:]]
        # Pairs help the values themselves only if the two sides stay in step.
        in_step = self._value_mask.all() and np.isclose(*pilot.spans).mean() > 0.99
        self._contrast = _CONTRAST * in_step if settings.contrast is None else settings.contrast
        self._contrast *= self._value_mask.all()
        self._mean_span = float(pilot.spans[TAKEN].mean()) or 1.0
        self._features = Features(self._encoding)
        size = len(self._features.products)
        self._value, self._advantage = Head(size), Head(size)

    def state(self) -> Arrays:
        """The keys are those of the checkpoint format."""
        return {
            **self._copies.state(),
            "value_weights": self._value.weights,
            "value_inertia": self._value.matrix,
            "choice_weights": self._advantage.weights,
            "choice_inertia": self._advantage.matrix,
            "hidden": self._features.hidden,
            "limits": self.limits,
        }

    def restore(self, state: Arrays) -> None:
        self._copies.restore(state)
        self._features.hidden, self.limits = state["hidden"], state["limits"]
        for name, head in (("value", self._value), ("choice", self._advantage)):
            head.weights, head.matrix = state[f"{name}_weights"], state[f"{name}_inertia"]

    def arrays(self) -> Arrays:
        """The advantage head's network, as a learned rule takes it."""
        quadratic, outputs = self._features.split(self._advantage.weights)
        weights = np.hstack([quadratic, self._features.hidden])
        return {**self._encoding._asdict(), "weights": weights, "outputs": outputs}

    def action_values(self, obs: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Comparable between the actions at one observation."""
        inputs, action_costs = self._after(obs, actions)
        return action_costs + self._features.values(self._advantage.weights, inputs)

    def learn(self, policy: Policy, number: int) -> Pairs:
        """Round `number`: sample the policy, and move the values towards its own."""
        settings, progress = self._settings, number / self._settings.rounds
        exploration = settings.exploration * (1 - 0.75 * progress)
        self._copies.refresh(number)
        pairs = self._copies.sample(policy, settings.round_steps, exploration)
        self.limits = widened(self.system, self.limits, pairs.obs)
        sample = self._transitions(pairs)
        if settings.use_rates:
            self._average_over_events(policy, pairs, sample)
        groups = int(-(-settings.units // GROUP_SIZE) * min(1.0, progress / _UNITS_ADDED_BY))
        while (present := self._features.units) < min(groups * GROUP_SIZE, settings.units):
            rng = np.random.default_rng([self._seed, WEIGHTS, present])
            units = min(settings.units - present, GROUP_SIZE)
            add_units(self._features, self._value, self._advantage, sample, units, rng)
        # In the end nothing is forgotten: averaging calms both noise and policy chatter.
        self._solve(sample, 1 - settings.damping if progress < _AVERAGING_FROM else 1.0)
        return pairs

    def _after(self, obs: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inputs of the post-decision states, and the costs that the actions alone fix."""
        states, action_costs = afterstates_at(self.system, obs, actions)
        return encoded(self._encoding, states)[0], action_costs

    def _transitions(self, pairs: Pairs) -> Transitions:
        (taken, taken_cost), (other, other_cost) = (
            self._after(pairs.obs, actions) for actions in pairs.actions
        )
        (next_taken, next_taken_cost), (next_other, next_other_cost) = map(
            self._after, pairs.next_obs, pairs.next_actions
        )
        mask, features, advantage = self._value_mask, self._features, self._advantage.weights
        inputs = Inputs(taken, other, next_taken * mask, next_other * mask, start=taken * mask)
        # A transition starts after one action and ends after the next.
        costs = pairs.costs - [taken_cost, other_cost] + [next_taken_cost, next_other_cost]
        taken_value = taken_cost + features.values(advantage, taken)
        other_value = other_cost + features.values(advantage, other)
        weights = sample_weights(
            congestion=np.abs(self.system.congestion(pairs.obs)),
            margins=np.abs(other_value - taken_value),
            distinct=pairs.actions[TAKEN] != pairs.actions[OTHER],
        )
        return Transitions(inputs, costs, pairs.spans / self._mean_span, *weights)

    def _average_over_events(self, policy: Policy, pairs: Pairs, sample: Transitions) -> None:
        """Shift each cost so that the transition's TD error becomes its mean over next events."""
        system, values, w = self.system, self._features.values, self._value.weights
        assert isinstance(system, MarkovSystem)
        for side, sampled in ((TAKEN, sample.inputs.next_taken), (OTHER, sample.inputs.next_other)):
            found = successors(system, pairs.obs, pairs.actions[side])
            possible = found.probabilities > 0
            obs, rows = found.obs[possible], possible.any(axis=1)
            inputs, action_costs = self._after(
                obs, policy.decide(obs, action_masks_at(system, obs))
            )
            terms = found.probabilities
            terms[possible] *= action_costs + values(w, inputs * self._value_mask)
            _, own_costs = afterstates_at(system, pairs.obs, pairs.actions[side])
            costs = found.costs + terms.sum(axis=1) - own_costs - values(w, sampled)
            sample.costs[side, rows] = costs[rows]
            sample.spans[side, rows] = found.spans[rows] / self._mean_span

    def _solve(self, sample: Transitions, forgetting: float) -> None:
        settings, value, advantage = self._settings, self._value, self._advantage
        sums, before = equations(self._features, sample, value), value.weights
        matrix, residual = value_step(sums, settings.horizon, settings.ridge, self._contrast)
        value.update(matrix, residual, forgetting)
        matrix, residual = advantage_step(
            sums, value.weights - before, value.weights - advantage.weights, settings.ridge
        )
        advantage.update(matrix, residual, forgetting)
