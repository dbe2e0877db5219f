"""What is known of the back ends that wrote a log of response times."""

from dataclasses import dataclass
from typing import Literal

from qgym.workload.distributions import Distribution

Method = Literal["recovered", "fitted", "wait_subtracted", "unchanged"]


@dataclass(frozen=True)
class LoggedPool:
    """A pool of identical back ends behind a balancer, in the parameters of `dispatch`."""

    servers: int
    policy: str
    slots: int = 1
    discipline: str = "fifo"
    dispatchers: int = 1

    def __str__(self) -> str:
        dispatchers = f" dispatchers={self.dispatchers}" * (self.dispatchers > 1)
        return (
            f"servers={self.servers} slots={self.slots} discipline={self.discipline}"
            f"{dispatchers} policy={self.policy}"
        )


@dataclass(frozen=True)
class ServiceModel:
    """How a trace's service times were derived from its response times.

    Attributes:
        method: The derivation.
        pool: The logged configuration, or None if it is unknown.
        inferred: The fields of `pool` that were inferred from the log.
        backtest_rows: The range of jobs that `pool` served. None means all of them.
        distribution: The size distribution, if `method` is "fitted".
        violations: The assumptions of the derivation that the log contradicts.
    """

    method: Method
    pool: LoggedPool | None = None
    inferred: tuple[str, ...] = ()
    backtest_rows: tuple[int, int] | None = None
    distribution: Distribution | None = None
    violations: tuple[str, ...] = ()
