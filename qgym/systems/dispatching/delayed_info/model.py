"""The parameters, the observation and the closed forms."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

from qgym.base.compiler import Constants, pack
from qgym.base.settings import Load, NonNegative, Positive, Servers, require_stable
from qgym.engine.information import QUEUE_LENGTHS
from qgym.engine.system import Prediction, System, Variable
from qgym.engine.time_scales import TimeScales
from qgym.theory.delayed_info import capacity, no_wait_queue, wait_queue
from qgym.workload import fit_two_moments

_DEFAULT_LOAD = 0.5
_MOST_ON_THE_WAY = 1_000_000


class DelayedInfoModel(System):
    """What the Markov form and the job-level form share."""

    cost_name: ClassVar[str] = "mean waiting jobs"
    reveals: ClassVar[str] = QUEUE_LENGTHS

    servers: Servers = 2
    service_rate: Positive = 1.0
    load: Load | None = None
    arrival_rate: Positive | None = None
    delay: NonNegative = 0.2
    delay_scv: NonNegative = 1.0
    arrival_delay: NonNegative = 0.0
    arrival_delay_scv: NonNegative = 1.0

    def check(self) -> None:
        if self.load is not None and self.arrival_rate is not None:
            raise ValueError("give load or arrival_rate, not both")
        require_stable("load = arrival_rate / (servers * service_rate) < 1", self._load)
        if not self._on_the_way <= _MOST_ON_THE_WAY:
            raise ValueError(
                f"the delays are too long: over {_MOST_ON_THE_WAY:,} messages could be on their way"
            )

    @property
    def _load(self) -> float:
        if self.arrival_rate is None:
            return self.load or _DEFAULT_LOAD
        return self.arrival_rate / (self.servers * self.service_rate)

    @property
    def job_rate(self) -> float:
        return self.arrival_rate or self._load * self.servers * self.service_rate

    @property
    def _on_the_way(self) -> float:
        """The mean number of messages under way if no server ever idled."""
        return self.servers * self.service_rate * self.delay + self.job_rate * self.arrival_delay

    @cached_property
    def constants(self) -> Constants:
        return pack(
            servers=self.servers,
            recalled=len(self._recalled),
            measures=len(self.measures),
            arrival_rate=self.job_rate,
            service_rate=self.service_rate,
            delay=self.delay,
            delay_shape=fit_two_moments(1.0, self.delay_scv).code,
            arrival_delay=self.arrival_delay,
            arrival_delay_shape=fit_two_moments(1.0, self.arrival_delay_scv).code,
        )

    @property
    def _known(self) -> list[Variable]:
        unconfirmed = (Variable(f"unconfirmed_{i}", cut=5) for i in range(self.servers))
        # A first cut near the last one spares the solver rounds, or tells it early to give up.
        cut = min(max(8, math.ceil(-10 / math.log(self._load))), 1000)
        return [Variable("held", cut=cut), *unconfirmed]

    @property
    def _recalled(self) -> list[Variable]:
        return []

    @property
    def actions(self) -> Sequence[str]:
        return ["hold"] + [f"server_{i}" for i in range(self.servers)]

    @property
    def measures(self) -> Sequence[str]:
        utilisations = [f"utilisation_{i}" for i in range(self.servers)]
        return ["mean_jobs", "mean_held", "mean_news", "mean_unseen", *utilisations]

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        return {"mean_sojourn": means["mean_jobs"] / self.job_rate, **means}

    @property
    def fixed_decision_rate(self) -> bool:
        return True

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        delays = [(self.delay, self.delay_scv), (self.arrival_delay, self.arrival_delay_scv)]
        passage = 1 / self.service_rate + sum(mean * max(scv, 1) for mean, scv in delays)
        return TimeScales(20 * self.job_rate * passage)

    def _predicted(self, waiting: float, source: str, policy: str) -> list[Prediction]:
        # Late news of arrivals puts an M/G/infinity queue in front, whose output is Poisson.
        waiting += self.job_rate * self.arrival_delay
        sojourn = waiting / self.job_rate + 1 / self.service_rate
        approximate = source.endswith("approximation")
        return [
            Prediction("cost", waiting, source, policy, approximate=approximate),
            Prediction("mean_sojourn", sojourn, source, policy, approximate=approximate),
        ]

    def theory(self) -> list[Prediction]:
        servers, load, lag = self.servers, self._load, self.service_rate * self.delay
        found = []
        if load < capacity(lag):
            try:
                waiting, source = wait_queue(servers, load, lag, self.delay_scv), "M/G/c, exact"
            except ValueError:
                method: Any = "two_moment" if self.delay_scv <= 1 else "nozaki_ross"
                waiting = wait_queue(servers, load, lag, self.delay_scv, method)
                source = f"M/G/c, {method} approximation"
            found += self._predicted(waiting, source, "wait")
        found += self._predicted(no_wait_queue(servers, load), "Erlang/M/1 queues", "no_wait")
        found += self._predicted(servers * load**2 / (1 - load), "M/M/1 queues", "random")
        return found + self._predicted(wait_queue(servers, load, 0.0), "M/M/c", "instant")
