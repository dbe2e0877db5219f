"""What "cheapest" means: the figure that a plan makes as low as it can."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qgym.api.planning.axes import Axis
from qgym.api.planning.targets import Target
from qgym.base.settings import checked, unknown
from qgym.engine.system import System

# The resources of a system that has no `resource_prices`, and the words for them.
_RESOURCES = {"mean_replicas": "replica time", "mean_power": "energy"}
_SERVING = re.compile(r"(\w+_)?(servers|replicas|agents|slots|pools|speeds?|service_rates?)")
_ALSO_CAPACITY = re.compile(r"channels|buffer|loops|choices|d|dedicated|flexible|max_orbit")
_DEMAND = re.compile(r"(\w+_)?arrival_rates?|load|mean_service|service_times|sizes\.mean")


@dataclass
class Price:
    """A weighted sum of metrics, times a product of varied keys. Either may be absent.

    Attributes:
        weights: The weight of each metric.
        powers: 1 or -1 for each axis, by position. 0 marks one whose direction is still unknown.
        highest: Whether a higher figure is the better one.
        reason: Why this figure, in words.
    """

    axes: Sequence[Axis]
    weights: dict[str, float] = field(default_factory=dict)
    powers: dict[int, int] = field(default_factory=dict)
    highest: bool = False
    reason: str = ""

    def orient(self, powers: Mapping[int, int]) -> None:
        """Set the keys' directions. The least of 1 / x is shown as the highest x."""
        self.powers |= powers
        if self.powers and not self.weights and set(self.powers.values()) == {-1}:
            self.powers, self.highest = dict.fromkeys(self.powers, 1), True

    @property
    def name(self) -> str:
        terms = [name if x == 1 else f"{x:g} {name}" for name, x in self.weights.items()]
        total = " + ".join(terms)
        factors = [f"({total})" if len(terms) > 1 and self.powers else total] * bool(terms)
        factors += [self.axes[i].key for i, power in self.powers.items() if power >= 0]
        divisors = [self.axes[i].key for i, power in self.powers.items() if power < 0]
        return " / ".join([" x ".join(factors), *divisors])

    def of(
        self, point: Sequence[int], values: Mapping[str, float], widths: Mapping[str, float]
    ) -> tuple[float, float]:
        """The figure and its half-width. It is NaN where a metric is missing."""
        factor = 1.0
        for i, power in self.powers.items():
            numbers = self.axes[i].numbers
            assert numbers is not None
            number = numbers[point[i]]
            factor *= math.inf if number == 0 and power < 0 else number**power
        if not self.weights:
            return factor, 0.0
        total = sum(x * values.get(name, math.nan) for name, x in self.weights.items())
        # The sum of the half-widths holds whatever the metrics' correlation.
        width = sum(abs(x) * widths.get(name, 0.0) for name, x in self.weights.items())
        return factor * total, abs(factor) * width

    def dearer(self, axis: int) -> int:
        """The direction on an axis in which the price is known to rise; 0 if it takes a run."""
        return 0 if self.weights else self.powers.get(axis, 0) * (-1 if self.highest else 1)


def is_capacity(axis: Axis, serving: bool = False) -> bool:
    """Whether more of a key is more capacity; with `serving`, capacity that lowers the load."""
    other = not serving and _ALSO_CAPACITY.fullmatch(axis.name)
    return bool(_SERVING.fullmatch(axis.name) or other)


def _power(axis: Axis) -> int:
    return 1 if is_capacity(axis) else -1 if _DEMAND.fullmatch(axis.name) else 0


def capacity_of(axes: Sequence[Axis], point: Sequence[int]) -> float:
    """The product of the parameters that are capacities, which decides between equal prices."""
    pairs = zip(axes, point, strict=True)
    return math.prod(a.numbers[i] for a, i in pairs if a.numbers and is_capacity(a))


def read_price(
    minimise: Any,
    system: System,
    axes: Sequence[Axis],
    targets: Sequence[Target],
    metrics: Collection[str],
) -> Price:
    if minimise is not None:
        return _named(checked(minimise, tuple[str, ...], "minimise"), axes, metrics)
    resources = getattr(system, "resource_prices", None)
    if not isinstance(resources, Mapping):
        resources = next(({name: 1.0} for name in _RESOURCES if name in metrics), {})
    resources = {name: float(weight) for name, weight in resources.items() if weight}
    numeric = {i: axis for i, axis in enumerate(axes) if axis.numbers is not None}
    # No system charges for faster servers or lighter traffic, so its price cannot rank these.
    sizing = len(numeric) == len(axes) and all(a.group == "env" and _power(a) for a in axes)
    if resources and not sizing:
        if {target.metric for target in targets} <= resources.keys():
            reason = f"the system's {system.cost_name}, since the target limits its resources"
            return Price(axes, {"cost": 1.0}, reason=reason)
        words = _RESOURCES.get(" ".join(resources), "the system's price of its resources")
        reason = f"{words}, without any price on delay or loss"
        if free := [axis.key for axis in axes if axis.group == "env" and _power(axis) > 0]:
            reason += f"; more of {' or '.join(free)} costs nothing in it, and only breaks ties"
        return Price(axes, resources, reason=reason)
    powers = {i: _power(a) for i, a in numeric.items() if a.group == "env" or is_capacity(a)}
    if not powers:
        reason = f"the system's {system.cost_name}, since no varied key is a capacity"
        return Price(axes, {"cost": 1.0}, reason=reason)
    # A key of unknown meaning counts only if there is no other.
    powers = {i: power for i, power in powers.items() if power} or powers
    reasons: dict[tuple[int, ...], str] = {
        (1,): "the least capacity",
        (-1,): "the most traffic",
        (0,): "the least margin",
    }
    reason = reasons.get(tuple(set(powers.values())), "the least capacity for the traffic")
    if resources:
        reason += f", whatever it does to {' and '.join(resources)}"
    price = Price(axes, reason=reason)
    price.orient(powers)
    return price


def _named(names: Sequence[str], axes: Sequence[Axis], metrics: Collection[str]) -> Price:
    price = Price(axes, reason="as asked")
    for given in names:
        direction, _, name = given.rpartition(":")
        if direction not in ("", "min", "max") or (direction == "max" and len(names) > 1):
            raise ValueError(f"minimise takes names, or one name after max:; got {given!r}")
        price.highest = direction == "max"
        spellings = [(a.key, ".".join(a.path), ".".join([a.group, *a.path])) for a in axes]
        place = next((i for i, each in enumerate(spellings) if name in each), None)
        if place is not None and axes[place].numbers is not None:
            price.powers[place] = 1
        elif name not in metrics:
            keys = [axis.key for axis in axes if axis.numbers is not None]
            raise unknown("metric or varied key in minimise", name, [*metrics, *keys])
        elif price.weights:
            raise ValueError("minimise takes one metric, which varied keys may multiply")
        else:
            price.weights[name] = 1.0
    return price
