"""Limits on a system's metrics, as a user states them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from qgym.base.settings import checked, unknown

if TYPE_CHECKING:
    from qgym.engine.system import System


class Limit(NamedTuple):
    """The highest value of a metric, or with a `sign` of -1 its lowest."""

    metric: str
    value: float
    sign: int = 1

    def __str__(self) -> str:
        return f"{self.metric} {'<=' if self.sign > 0 else '>='} {self.value:.10g}"


class Constraints(tuple[Limit, ...]):
    """The limits of one problem, in the order given."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: Any, name: str = "constraints") -> Self:
        """From `{metric: highest}`, where `{"min": lowest, "max": highest}` may be the value."""
        if isinstance(value, cls):
            return value
        if not isinstance(value, Mapping | None):
            raise ValueError(f"{name} must map each metric to its highest value, got {value!r}")
        limits = []
        for metric, given in (value or {}).items():
            sides, where = (
                given if isinstance(given, Mapping) else {"max": given},
                f"{name}.{metric}",
            )
            if not sides:
                raise ValueError(f"{where} needs a min or a max")
            for side in sides:
                if side not in ("min", "max"):
                    raise unknown(f"key of {where}", side, ("min", "max"))
            ends = {side: checked(end, float, where) for side, end in sides.items()}
            if len(ends) == 2 and ends["min"] > ends["max"]:
                raise ValueError(f"{where} has a min above its max")
            limits += [Limit(str(metric), x, 1 if s == "max" else -1) for s, x in ends.items()]
        return cls(limits)

    def spec(self) -> dict[str, dict[str, float]]:
        """Plain data, from which `parse` builds the same limits."""
        found: dict[str, dict[str, float]] = {}
        for metric, value, sign in self:
            found.setdefault(metric, {})["max" if sign > 0 else "min"] = value
        return found

    @classmethod
    def on(cls, system: "System", value: Any) -> Self:
        """Like `parse`, but refuses a metric that the system does not have."""
        # Commands that only show tables import this module, and start quickly without NumPy.
        import numpy as np

        if limits := cls.parse(value):
            with np.errstate(all="ignore"):
                known = system.metrics(np.ones(system.totals_size))
            for limit in limits:
                if limit.metric not in known:
                    raise unknown("metric in constraints", limit.metric, known)
        return limits


class InfeasibleError(ValueError):
    """No policy meets the limits."""
