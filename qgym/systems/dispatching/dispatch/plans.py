"""The static baselines as plans: a compiled rule, and what it sends to each server."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from qgym.base.compiler import Constants, Kernel, pack
from qgym.base.settings import NonNegative, require_stable
from qgym.systems.dispatching.dispatch import rules, static
from qgym.systems.dispatching.dispatch.model import DispatchModel
from qgym.systems.dispatching.dispatch.stability import blind_rates
from qgym.systems.dispatching.dispatch.static import Feed

Base = Literal["random", "sita", "sita_optimal", "min_effort", "static"]
Weights = tuple[NonNegative, ...] | None
Rows = tuple[tuple[NonNegative, ...], ...] | None
_TAKES = {"random": {"split"}, "sita": {"split"}, "static": {"cuts", "table"}}
_MOST_OPTIMISED = 1000


class Plan(NamedTuple):
    choose: Kernel
    constants: Constants
    feeds: list[Feed]
    rate: float
    slots: int = 1

    @property
    def reads_sizes(self) -> bool:
        return self.choose is not rules.split or len(self.constants.cuts) > 0

    @property
    def loads(self) -> np.ndarray:
        return self.rate * np.array([feed.work for feed in self.feeds]) / self.slots

    @property
    def slopes(self) -> np.ndarray:
        """A FIFO backlog u delays later jobs by slope * u^2 / 2 in all."""
        return self.rate * np.array([feed.share for feed in self.feeds]) / (1 - self.loads)


def _shares(name: str, system: DispatchModel, weights: Weights) -> np.ndarray:
    values = blind_rates(system) if weights is None else np.array(weights)
    if len(values) != system.servers or not values.any():
        raise ValueError(f"{name} needs {system.servers} weights, not all zero")
    values = values / values.max()
    return values / values.sum()


def _tabled(system: DispatchModel, cuts: Weights, table: np.ndarray) -> Plan:
    sizes = system._shown_sizes if cuts else system._distribution
    bands = static.bands_at(sizes, cuts or [])
    if len(table) != len(bands.cuts) + 1 or (np.diff(bands.cuts) <= 0).any():
        raise ValueError("cuts must rise, and table needs one row more than there are cuts")

    @cache
    def feed(chances: tuple[float, ...], unit_times: tuple[float, ...]) -> Feed:
        return static.banded_feed(
            sizes, bands, np.array(chances), system._mix, np.array(unit_times)
        )

    feeds = list(map(feed, map(tuple, table.T), map(tuple, system._unit_times.T)))
    ends = np.cumsum(table, axis=1)
    constants = pack(cuts=bands.cuts, kept=bands.kept, ends=ends / ends[:, -1:])
    return Plan(rules.split, constants, feeds, system._rate, system._slots)


def _intervals(system: DispatchModel, shares: np.ndarray) -> Plan:
    sizes, one = system._shown_sizes, np.ones(1)
    bands = static.bands_of(sizes, shares)
    feeds = [
        static.banded_feed(
            sizes, bands._replace(moments=bands.moments[i : i + 2]), one, one, unit_times
        )
        for i, unit_times in enumerate(system._unit_times[:1].T)
    ]
    # On a trace, equal jobs stay together, so that a replay draws no random number.
    kept = bands.kept.round() if system._has_logged_sizes else bands.kept
    constants = pack(cuts=bands.cuts, kept=kept, ends=np.zeros((0, 0)))
    return Plan(rules.split, constants, feeds, system._rate, system._slots)


def make_plan(
    system: DispatchModel,
    base: Base,
    split: Weights = None,
    cuts: Weights = None,
    table: Rows = None,
) -> Plan:
    for name, value in {"split": split, "cuts": cuts, "table": table}.items():
        if value is not None and name not in _TAKES.get(base, ()):
            raise ValueError(f"{base} takes no {name}")
    if base == "min_effort":
        feeds = system._service_times.least_effort_feeds
        return Plan(rules.least_effort, None, feeds, system._rate, system._slots)
    if base == "random":
        return _tabled(system, None, _shares("split", system, split)[None])
    if system._varied:
        raise ValueError(f"{base} needs sizes that are common to all servers")
    if base == "static":
        rows = [_shares("each row of table", system, row) for row in table or [None]]
        return _tabled(system, cuts, np.array(rows))
    if base == "sita":
        return _intervals(system, _shares("split", system, split))
    system._require_single_slot("sita_optimal")
    require_stable("load < 1 for sita_optimal", system._load)
    if system.servers > _MOST_OPTIMISED:
        raise ValueError(f"sita_optimal allows {_MOST_OPTIMISED:,} servers")
    rates = system._rate / system._speeds
    return _intervals(system, static.best_shares(system._shown_sizes, rates, system.discipline))
