"""One policy's row of results."""

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from qgym.base.settings import plain
from qgym.base.table import number

if TYPE_CHECKING:
    from qgym.engine.policy import Policy

# How the note begins on a simulated row that chance or bias has put below the optimum.
BELOW_OPTIMUM = "below the exact optimum"
# The key in `details` under which a default comparison says why it has no optimum.
NO_OPTIMUM = "no_optimum"


class ShortRunWarning(UserWarning):
    """The simulation did not converge, so its row has an estimate and no interval.

    Examples:
        To treat such a run as an error:

        >>> import warnings
        >>> warnings.simplefilter("error", qgym.ShortRunWarning)
    """


@dataclass
class Result:
    """One policy's cost and metrics, as `evaluate`, `solve`, `compare` and `train` give them.

    Attributes:
        policy: The policy's name or label.
        cost: The long-run average cost; lower is better. It is infinite if the policy is unstable
            or its mean is infinite, and NaN if the row failed.
        exact: Whether the cost was computed, and not estimated by simulation.
        half_width: Half the width of the cost's 95% interval; zero if the cost is exact, and None
            if the row has not converged.
        gap: How far the cost is above the optimum, as a share of the optimum.
        stable: False if a queue grows without bound.
        metrics: The system's other measures, such as "mean_sojourn", by name.
        seconds: How long this row took to compute.
        kind: "policy", or for the optimum "exact", "grid" or "bound". A baseline that no
            controller could run is a "bound" too.
        options: The policy's options, with the values that tuning chose.
        metric_half_widths: Half the width of each simulated metric's 95% interval, or None if the
            run was too short to give it one. For a metric of zero it is an upper bound.
        excess: How much worse the row is than the best one, in the cost or in the metric of
            `ranked_by`. Simulated rows are paired, on common random numbers.
        excess_half_width: Half the width of the paired 95% interval of `excess`.
        lower: The solver's lower bound on the optimal cost.
        upper: The solver's upper bound on the optimal cost.
        details: What the solver or the learner reports, such as the number of states.
        notes: Caveats, in words. A trace's warnings are among them.
        replicates: The jackknife pseudo-value in each replication, of the cost or of that metric.
        controller: The policy itself, with `predict`.
        error: Why a row of `compare` could not be computed.
        trace: What was read, if the system replays a trace.
        needs: What the policy must know: "nothing", "queue lengths" or "job sizes". It begins with
            "at most" where only the observation is known, and is None if the system does not say.
        ranked_by: The metric that `rank_by` named, after "min:" or "max:"; None for the cost.
        over_time: On a trace, the `step`, the `edges` of the steps in seconds since the first job,
            and for each step the `load`, `mean_jobs`, `jobs`, `mean_sojourn` and its percentiles.
        groups: For each value of the column `trace.group`: `jobs`, `mean_size`, `mean_sojourn` and
            its percentiles.
        converged: False if the cost is only what a run that was too short gave. The row then has
            no interval and no gap, and `details["required_jobs"]` is the least budget it needs.
        metastable: Whether the system fails to recover from a rare excursion. The cost is then the
            one before that excursion, and `converged` is false.

    Examples:
        >>> qgym.Result("jsq", 2.3141, exact=False, half_width=0.012, gap=0.031)
        Result(policy='jsq', cost=2.314 ± 0.012, exact=False, gap=3.10%)
    """

    policy: str
    cost: float
    exact: bool
    half_width: float | None = 0.0
    gap: float | None = None
    stable: bool = True
    metrics: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0
    kind: str = "policy"
    options: dict[str, Any] = field(default_factory=dict)
    metric_half_widths: dict[str, float | None] = field(default_factory=dict)
    excess: float | None = None
    excess_half_width: float | None = None
    lower: float | None = None
    upper: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    replicates: list[float] = field(default_factory=list, repr=False)
    controller: "Policy | None" = field(default=None, repr=False, compare=False)
    error: str | None = None
    trace: dict[str, Any] | None = field(default=None, repr=False, compare=False)
    needs: str | None = None
    ranked_by: str | None = None
    over_time: dict[str, Any] | None = field(default=None, repr=False)
    groups: dict[str, dict[str, float]] | None = field(default=None, repr=False)
    converged: bool = True
    metastable: bool = False

    def get_estimate(self, name: str) -> tuple[float | None, float | None]:
        """The value and the half-width of a figure.

        Args:
            name: "cost", or the name of a metric.
        """
        if name == "cost":
            return self.cost, self.half_width
        return self.metrics.get(name), self.metric_half_widths.get(name, 0.0)

    def mark_not_converged(self, note: str) -> None:
        """Withdraw the intervals.

        Args:
            note: Why they do not hold.
        """
        self.converged, self.exact, self.half_width = False, False, None
        self.metric_half_widths = dict.fromkeys(self.metrics)
        self.notes.append(note)

    def __repr__(self) -> str:
        shown = [f"policy={self.policy!r}", f"cost={number(self.cost, self.half_width)}"]
        shown.append(f"exact={self.exact}")
        if self.gap is not None:
            shown.append(f"gap={self.gap:z.2%}")
        # A caveat must not be lost to brevity.
        usual: dict[str, Any] = {
            "kind": "policy",
            "stable": True,
            "converged": True,
            "metastable": False,
        }
        usual |= {"error": None, "notes": []}
        shown += [f"{k}={getattr(self, k)!r}" for k, v in usual.items() if getattr(self, k) != v]
        return f"Result({', '.join(shown)})"

    def as_dict(self) -> dict[str, Any]:
        """The row as strict JSON data, in which null stands for a number that is not finite."""
        kept = [f.name for f in fields(self) if f.name not in ("controller", "trace")]
        return finite_or_none(plain({name: getattr(self, name) for name in kept}))


def finite_or_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite_or_none(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
