"""Approximate policy iteration: act greedily on the critic's values, and evaluate that in turn."""

from qgym.agents.afterstates import afterstates_of
from qgym.agents.critic import Critic
from qgym.agents.learned import Arrays, Learned
from qgym.agents.settings import AfterstateSettings
from qgym.engine.policy import Rule
from qgym.engine.system import System


class Afterstate:
    def __init__(
        self, system: System, settings: AfterstateSettings, heuristic: Rule, seed: int
    ) -> None:
        afterstates_of(system)
        self._system, self._settings, self._heuristic = system, settings, heuristic
        self._critic = Critic(system, settings, heuristic, seed)
        self.state, self.restore = self._critic.state, self._critic.restore

    def learn(self, number: int) -> None:
        # The first values take a few rounds to reach the end of the horizon.
        on_heuristic = self._settings.warm_start and number < 2
        self._critic.learn(self._heuristic if on_heuristic else self.policy(), number)

    def policy(self) -> Learned:
        arrays: Arrays = {**self._critic.arrays(), "limits": self._critic.limits}
        return Learned(self._system, "value", arrays, self._heuristic)
