"""A loss system that serves in fixed periods, and may add or drop a server after each.

Saffer, Grill and Yue, "Controllable Capacity Queue with Synchronous Constant Service Time and
Loss".
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count, Natural, Need, NonNegative, Positive, Probability
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import MIXED, Rule, Turn
from qgym.engine.system import UNBOUNDED, Prediction, Variable
from qgym.engine.tally import Tally, measures_of
from qgym.theory.capacity import Alpha, CapacityQueue, Delta


class _State(Layout):
    servers: int
    customers: int
    arrivals: int


class _Tally(Tally):
    mean_servers: float
    throughput: float
    lost: float
    overflow_chance: float
    setup_rate: float


_KEEP, _ADD, _DROP = range(3)
_MOST_ARRIVALS = 1000
# Larger batches of arrivals, together less likely than rounding error, are left out.
_NEGLIGIBLE = 1e-17
# The rule is often best where it hardly ever moves, so these crowd towards 0 and 1.
_ALPHAS = [step / 10**power for power in (4, 3, 2, 1) for step in (1, 1.5, 2, 3, 5, 7)] + [1.0]
_DELTAS = [0.0, *(round(1 - alpha, 6) for alpha in _ALPHAS[-2::-1])]


def _staffing_levels(system: "Capacity") -> range:
    return range(1, math.ceil(system.arrival_rate + 4 * math.sqrt(system.arrival_rate)) + 2)


def _gammas(system: "Capacity") -> list[float]:
    # The rule sees gamma through arrival_rate * (1 - gamma).
    return (1 - np.linspace(min(1, 2 / system.arrival_rate), 0, 21)).round(6).tolist()


class Capacity(MarkovSystem):
    """Customers gather during a period and are served in the next, as far as the servers go."""

    fallback: ClassVar[str] = "follow"
    slotted: ClassVar[bool] = True

    arrival_rate: Annotated[
        float, Need(f"above 0 and at most {_MOST_ARRIVALS}", lambda x: 0 < x <= _MOST_ARRIVALS)
    ] = 2.0
    server_cost: Positive = 1.0
    loss_cost: NonNegative = 5.0
    setup_cost: NonNegative = 1.0

    @cached_property
    def constants(self) -> Constants:
        rate = self.arrival_rate
        counts = range(math.ceil(rate + 10 * math.sqrt(rate)) + 30)
        chances = np.exp([n * math.log(rate) - rate - math.lgamma(n + 1) for n in counts])
        tail = np.cumsum(chances[::-1])[::-1]
        chances = chances[: max(2, np.count_nonzero(tail > _NEGLIGIBLE * min(rate, 1)))]
        return pack(**self.values(), chances=chances / chances.sum())

    @property
    def variables(self) -> Sequence[Variable]:
        most = len(self.constants.chances) - 1
        return [
            Variable("servers", low=1, start=1, cut=_staffing_levels(self).stop + 2),
            Variable("customers", most),
            Variable("arrivals", most),
        ]

    @property
    def events(self) -> Sequence[str]:
        return [f"arrivals_{n}" for n in range(len(self.constants.chances))]

    @property
    def actions(self) -> Sequence[str]:
        return ["keep", "add", "drop"]

    @property
    def measures(self) -> Sequence[str]:
        return measures_of(_Tally)

    @property
    def fixed_decision_rate(self) -> bool:
        return True

    def check_state(self, state: np.ndarray) -> None:
        s = _State(state)
        if s.customers > s.servers:
            raise ValueError("state: there are more customers in service than servers")

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        for n in range(len(p.chances)):
            out[n] = p.chances[n]

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s = _State(state)
        s.arrivals = event
        return True

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = _State(state)
        return action != _DROP or s.servers > 1

    @staticmethod
    @compiled
    def act(state: np.ndarray, action: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state), _Tally(sums)
        added = int(action == _ADD)
        s.servers += added - int(action == _DROP)
        s.customers = min(s.arrivals, s.servers)
        lost, s.arrivals = s.arrivals - s.customers, 0
        tally.cost += p.loss_cost * lost + p.setup_cost * added
        tally.lost += lost
        tally.overflow_chance += lost > 0
        tally.setup_rate += added
        return False

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = _State(state), _Tally(sums)
        tally.cost += dt * p.server_cost * s.servers
        tally.mean_servers += dt * s.servers
        tally.throughput += dt * s.customers

    @property
    def resource_prices(self) -> dict[str, float]:
        """The part of the cost that `plan` minimises, as a price for each metric."""
        return {"mean_servers": self.server_cost, "setup_rate": self.setup_cost}

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        means = dict(means)
        return {
            "loss_fraction": means.pop("lost") / self.arrival_rate,
            "utilisation": means["throughput"] / means["mean_servers"],
            **means,
        }

    @property
    def _usual_gamma(self) -> float:
        """With this gamma the rule is stable for every alpha up to 0.8."""
        return max(1 - 0.8 / self.arrival_rate, 0.6)

    def _cost_of(self, queue: CapacityQueue) -> float:
        lost = self.loss_cost * self.arrival_rate * queue.loss_fraction
        return self.server_cost * queue.mean_servers + lost + self.setup_cost * queue.setup_rate

    def theory(self) -> list[Prediction]:
        rule = {"alpha": 0.5, "gamma": self._usual_gamma, "delta": 0.5}
        queue = CapacityQueue(arrival_rate=self.arrival_rate, **rule)
        rows = [
            ("cost", self._cost_of(queue), "(27)"),
            ("mean_servers", queue.mean_servers, "(29) plus 1"),
            ("throughput", queue.mean_customers, "(30)"),
            ("loss_fraction", queue.loss_fraction, "(30)"),
            ("overflow_chance", queue.overflow_chance, "(33)"),
            ("setup_rate", queue.setup_rate, "(5)"),
        ]
        return [Prediction(*row, "randomised", rule) for row in rows]

    @baseline(alpha=_ALPHAS, gamma=_gammas, delta=_DELTAS)
    def randomised(
        self, alpha: Alpha = 0.5, gamma: Probability | None = None, delta: Delta = 0.5
    ) -> Rule:
        """The paper's rule: drop with chance (1 - delta^m) gamma^k, else add with chance alpha."""
        gamma = self._usual_gamma if gamma is None else gamma
        options = {"alpha": alpha, "gamma": gamma, "delta": delta}
        rule = Rule(self, _randomised, pack(**options), stable=False)
        with suppress(ValueError):
            queue = CapacityQueue(arrival_rate=self.arrival_rate, **options)
            rule.stable = True
            rule.known_cost = self._cost_of(queue)
        return rule

    @baseline(servers=_staffing_levels)
    def fixed(self, servers: Count | None = None) -> Rule:
        """Go to a fixed number of servers, by default the mean arrivals plus their square root."""
        level = servers or math.ceil(self.arrival_rate + math.sqrt(self.arrival_rate))
        levels = pack(servers=level, short=int(UNBOUNDED), spare=0)
        return Rule(self, _follow, levels, stable=True)

    @baseline(servers=_staffing_levels, short=range(1, 5), spare=range(8))
    def follow(self, servers: Count = 1, short: Count = 1, spare: Natural = 1) -> Rule:
        """Add a server if `short` customers would be lost; drop one if over `spare` would idle."""
        return Rule(self, _follow, pack(servers=servers, short=short, spare=spare), stable=True)


@compiled
def _randomised(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = _State(obs)
    down = (1 - q.delta**s.servers) * q.gamma**s.customers
    # The last server stays, so its chance of being dropped goes to keeping it.
    last = s.servers == 1
    turn.weights[_KEEP] = (1 - q.alpha) * (1 - down) + (down if last else 0.0)
    turn.weights[_ADD] = q.alpha * (1 - down)
    turn.weights[_DROP] = 0.0 if last else down
    return MIXED


@compiled
def _follow(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = _State(obs)
    unused = s.servers - s.arrivals
    if s.servers < q.servers or -unused >= q.short:
        return _ADD
    return _DROP if s.servers > q.servers and unused > q.spare else _KEEP
