"""The Markov case, for a controller that may act after every event.

Start-up times are exponential, so a start that is under way is worth no more than a new one. The
Bellman equation is then linear in the number of replicas that are starting, and it is best to have
none or all that `max_replicas` allows. A busy replica can be stopped the moment it finishes, so
nothing needs to drain.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.engine.baselines import baseline
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Stored, all_combinations, stored_array
from qgym.engine.policy import Policy, Rule, Turn, action_masks_at
from qgym.engine.system import Variable
from qgym.systems.activation.autoscale import rules
from qgym.systems.activation.autoscale.model import AutoscaleModel, mean_of
from qgym.workload import Exponential, Poisson

WAITING, BUSY, IDLE, STARTING = range(4)
_ARRIVAL, _COMPLETION, _READY, _ABANDONMENT = range(4)
RUN, START, STOP = range(3)
_COST, _REPLICAS, _WAITING, _BUSY, _LOST = range(5)


def is_markov(system: AutoscaleModel) -> bool:
    times = system.sizes, system.startup
    patience = system.patience in (None, 0.0) or isinstance(system.patience, Exponential)
    simple = system.slots == 1 and system.balancer == "central" and system.abandonment == "queue"
    plain = not (system.finite or system._max_retries or system.late_cost)
    simple &= system.discipline == "fifo"
    poisson = system.arrivals == Poisson()
    return all((patience, simple, plain, poisson, *(isinstance(t, Exponential) for t in times)))


class Chain(MarkovSystem):
    """After an event the controller stops idle replicas one by one, and the rest take requests."""

    fallback: ClassVar[str | None] = "always_on"

    arrival_rate: float
    service_rate: float
    startup_rate: float
    abandonment_rate: float
    blocking: bool
    most: int
    replica_cost: float
    delay_cost: float
    loss_cost: float

    @classmethod
    def of(cls, system: AutoscaleModel) -> "Chain":
        return cls(
            arrival_rate=system._rate,
            service_rate=1 / system._service,
            startup_rate=1 / mean_of(system.startup),
            abandonment_rate=1 / mean_of(system.patience or math.inf),
            blocking=system.patience == 0,
            most=system._most,
            replica_cost=system.replica_cost,
            delay_cost=system.delay_cost,
            loss_cost=system._loss_cost,
        )

    @property
    def variables(self) -> Sequence[Variable]:
        return [
            Variable("waiting", 1 if self.blocking else None, cut=24),
            Variable("busy", self.most),
            Variable("idle", self.most),
            Variable("starting", 1),
        ]

    @property
    def events(self) -> Sequence[str]:
        return "arrival", "completion", "ready", "abandonment"

    @property
    def actions(self) -> Sequence[str]:
        return "run", "start", "stop"

    @property
    def measures(self) -> Sequence[str]:
        return "mean_replicas", "mean_queue", "busy", "loss_rate"

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        replicas, queue, busy, lost = (means[name] for name in self.measures)
        return {
            "mean_replicas": replicas,
            "mean_wait": queue / self.arrival_rate,
            "abandoned_fraction": lost / self.arrival_rate,
            "mean_queue": queue,
            "utilisation": busy / replicas if replicas else math.nan,
            "throughput": busy * self.service_rate,
            "loss_rate": lost,
        }

    @staticmethod
    @compiled
    def rates(s: np.ndarray, p: Constants, out: np.ndarray) -> None:
        out[_ARRIVAL] = p.arrival_rate
        out[_COMPLETION] = s[BUSY] * p.service_rate
        out[_READY] = s[STARTING] * (p.most - s[BUSY] - s[IDLE]) * p.startup_rate
        out[_ABANDONMENT] = s[WAITING] * p.abandonment_rate

    @staticmethod
    @compiled
    def fire(s: np.ndarray, event: int, p: Constants, tally: np.ndarray) -> bool:
        s[WAITING] += int(event == _ARRIVAL) - int(event == _ABANDONMENT)
        s[BUSY] -= int(event == _COMPLETION)
        s[IDLE] += int(event in (_COMPLETION, _READY))
        s[STARTING] = 0
        if event == _ABANDONMENT:
            tally[_LOST] += 1
            tally[_COST] += p.loss_cost
        return True

    @staticmethod
    @compiled
    def allowed(s: np.ndarray, action: int, p: Constants) -> bool:
        if action == START:
            return s[BUSY] + s[IDLE] < p.most
        return action == RUN or s[IDLE] > 0

    @staticmethod
    @compiled
    def act(s: np.ndarray, action: int, p: Constants, tally: np.ndarray) -> bool:
        if action == STOP:
            s[IDLE] -= 1
            return True
        begun = min(s[WAITING], s[IDLE])
        s[WAITING], s[IDLE], s[BUSY] = s[WAITING] - begun, s[IDLE] - begun, s[BUSY] + begun
        s[STARTING] = int(action == START)
        if p.blocking:
            tally[_LOST] += s[WAITING]
            tally[_COST] += p.loss_cost * s[WAITING]
            s[WAITING] = 0
        return False

    @staticmethod
    @compiled
    def accrue(s: np.ndarray, p: Constants, dt: float, tally: np.ndarray) -> None:
        replicas = p.most if s[STARTING] else s[BUSY] + s[IDLE]
        tally[_COST] += dt * (p.replica_cost * replicas + p.delay_cost * s[WAITING])
        tally[_REPLICAS] += dt * replicas
        tally[_WAITING] += dt * s[WAITING]
        tally[_BUSY] += dt * s[BUSY]

    @baseline()
    def always_on(self) -> Rule:
        """Every replica is ready or starting."""
        return Rule(self, _always_on, stable=True)


@compiled
def _always_on(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return START if obs[BUSY] + obs[IDLE] < p.most else RUN


def as_rule(system: AutoscaleModel, policy: Policy, longest: int) -> Rule:
    """The chain's policy as a table of the replicas to ask for, for queues up to `longest`."""
    most = system._most
    table = np.full((longest + 1, most + 1, most + 1), most, np.int32)
    for idle in range(most + 1):
        waiting, busy = np.indices((longest + 1, most + 1 - idle)).reshape(2, -1)
        rows = np.column_stack([waiting, busy, 0 * busy + idle, 0 * busy])
        actions = policy.decide(rows, action_masks_at(policy.system, rows))
        fewer = table[waiting, busy, max(idle - 1, 0)]
        table[waiting, busy, idle] = np.choose(actions, [busy + idle, most, fewer])
    return tabled_rule(system, {"table": table})


def tabled_rule(system: AutoscaleModel, stored: Stored) -> Rule:
    most = system._most
    table = stored_array(stored, "table", None, most + 1, most + 1, low=0, high=most)
    rule = Rule(system, rules.tabled, pack(table=table.astype(np.int32, copy=False)))
    rule.stored = stored
    return rule


def tabled_states(stored: Stored) -> dict[str, np.ndarray]:
    queued, busy, ready = map(np.arange, stored["table"].shape)
    columns = all_combinations(ready=ready, queued=queued, in_service=busy)
    possible = columns["in_service"] <= columns["ready"]
    return {name: column[possible] for name, column in columns.items()}
