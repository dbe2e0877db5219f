"""The standard layouts, as parameters of `network`.

They are those of Chen, Li, Che, Dong, Peng and Namkoong, "QGym: Scalable Simulation and
Benchmarking of Queuing Network Controllers". The first is also Dai and Gluzman's.
"""

from typing import Any, Literal

import numpy as np

from qgym.systems.scheduling.networks.model import reentrant_routing

LayoutName = Literal["reentrant_1", "reentrant_2", "five_by_five", "hospital"]
# Two stations of a re-entrant line, which repeat along a longer one.
REENTRANT_RATES, REENTRANT_ARRIVALS = (1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1.0), 9 / 140
# Two repairers, and an inspector who can also repair. A fifth of the inspections send a job back.
_REWORK = {
    "arrival_rates": [0.9, 0.2],
    "service_rates": [[0.6, 0.0], [0.5, 1.6]],
    "routing": [[0.0, 0.5], [0.2, 0.0]],
    "holding_costs": [4.0, 1.0],
    "pools": [2, 1],
}
_FIVE_BY_FIVE = {
    "arrival_rates": [[2.4, 0.6, 0.8, 1.6, 0.6], [0.4, 0.8, 0.8, 0.8, 0.6]],
    "durations": [100.0],
    "service_rates": [
        [1.0, 0.0, 0.0, 0.0, 0.0],
        [0.8, 1.0, 0.0, 0.0, 0.0],
        [0.8, 0.0, 1.0, 0.0, 0.0],
        [0.0, 0.0, 0.8, 1.0, 0.0],
        [0.0, 0.0, 0.0, 0.8, 1.0],
    ],
    "holding_costs": [2.0, 1.0, 1.0, 2.0, 1.0],
}
# Each ward's beds, and the mean stay there of each class that it takes.
_WARDS = [
    (44, {1: 4.625, 3: 3.6}),
    (44, {5: 4.5, 8: 5.0}),
    (44, {3: 3.6}),
    (44, {3: 3.6, 8: 4.0}),
    (39, {2: 4.4}),
    (26, {2: 4.4}),
    (46, {5: 4.5, 6: 4.625}),
    (50, {2: 4.4, 3: 3.6}),
    (35, {7: 4.5}),
    (17, {1: 3.7}),
    (14, {6: 3.7}),
    (44, {1: 3.7}),
    (50, {4: 3.6}),
]
_HOSPITAL = {
    "arrival_rates": [19.8, 13.2, 17.5, 8.2, 17.8, 5.9, 6.2, 4.6],
    "service_rates": [[1 / stays.get(k, np.inf) for k in range(1, 9)] for _, stays in _WARDS],
    "pools": [beds for beds, _ in _WARDS],
}


def reentrant_line(
    stations: int,
    returns: int = 1,
    arrival_rate: float = REENTRANT_ARRIVALS,
    rates: tuple[float, ...] = REENTRANT_RATES,
) -> dict[str, Any]:
    """Stations of three classes. Class 1 crosses the line, and then `returns` more times."""
    classes = np.arange(3 * stations)
    sources = [0, 2] if returns == 1 else [0]
    own = classes // 3 == np.arange(stations)[:, None]
    return {
        "arrival_rates": arrival_rate * np.isin(classes, sources),
        "service_rates": own * np.resize(rates, len(classes)),
        "routing": reentrant_routing(stations, returns),
    }


def preset(layout: LayoutName | None, stations: int) -> dict[str, Any]:
    """A layout's parameters. None is the default network."""
    if layout in ("reentrant_1", "reentrant_2"):
        return reentrant_line(stations, returns=int(layout[-1]))
    fixed: dict[Any, Any] = {None: _REWORK, "five_by_five": _FIVE_BY_FIVE, "hospital": _HOSPITAL}
    return fixed[layout]
