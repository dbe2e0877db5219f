"""What `qgym fit` shows."""

from typing import Any

from qgym.api.fit import Fit
from qgym.api.fit_check import FIGURES, POLICY
from qgym.base.settings import plain
from qgym.base.table import Table, number, printable
from qgym.presentation.tables import pairs

_LONGEST_LIST = 8


def conclusions(fitted: Fit) -> list[str]:
    return list(map(printable, [fitted.verdict, *(f"Warning: {w}." for w in fitted.warnings)]))


def _brief(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _brief(item) for key, item in value.items() if item is not None}
    return f"<{len(value)} values>" if isinstance(value, list) and value[_LONGEST_LIST:] else value


def tables_of(fitted: Fit) -> list[Table]:
    cells = [
        [
            figure,
            f"{check['speed']:.4g}",
            f"{check['load']:.3g}",
            *(
                number(check[figure][x], check[figure][f"{x}_half_width"])
                for x in ("replay", "model")
            ),
            f"{check[figure]['error']:+z.0%}",
        ]
        for check in fitted.checks
        for figure in FIGURES
    ]
    header = ["metric", "speed", "load", "replay", "model", "error"]
    return [
        pairs("Trace", plain(fitted.summary)),
        pairs("Fitted model", _brief(plain(fitted.config)), "parameter"),
        Table(f"Check under {POLICY}", header, cells, ("metric",), conclusions(fitted)),
    ]
