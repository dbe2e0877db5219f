"""Finding the column of each role among a file's names, and holding the selected columns."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from qgym.base.settings import unknown
from qgym.workload.traces.cells import Block, Column, concatenate_cells
from qgym.workload.traces.dialects import (
    DIALECTS,
    USUAL_NAMES,
    Dialect,
    detect_dialect,
    get_implied_header,
    get_numbered_names,
    normalize_name,
    parse_percentile_name,
    split_words,
)
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.source import check_row_limit

_END_WORDS = re.compile(
    r"(end|ended|ending|finish|finished|complete|completed|completion|stop|stopped|departure)"
    r"(time|timestamp|date|datetime|ts|at)?"
)
# As in front_end_time or stop_arrival_time.
_NOT_END_WORDS = {"front", "back", "user", "start", "arrival", "arrived", "submit", "received"}


class NoSizeError(ValueError):
    """No column is named like a size."""


class NoDataError(ValueError):
    """The file is empty."""


class AmbiguousColumnError(ValueError):
    """Several columns have a name that fits one role."""


@dataclass
class Selection:
    """Which of a file's columns play each role.

    Attributes:
        roles: Column indices. The roles are the options that name columns, and those in `optional`.
        guessed: The roles whose columns the user did not name.
        optional: The roles that no option asks for, such as the dialect's "lag" and "marks".
        defaults: What the format or the names imply for options that the user has not set.
    """

    names: list[str]
    dialect: Dialect
    roles: dict[str, list[int]] = field(default_factory=dict)
    guessed: list[str] = field(default_factory=list)
    optional: list[str] = field(default_factory=list)
    defaults: dict[str, Any] = field(default_factory=dict)

    @property
    def indices(self) -> list[int]:
        """Each selected column once."""
        return list(dict.fromkeys(i for indices in self.roles.values() for i in indices))

    @property
    def selected_names(self) -> list[str]:
        return [self.names[i] for i in self.indices]


@dataclass
class RawTable:
    """The unparsed columns at a selection's `indices`, and the reader's report on other rows."""

    selection: Selection
    columns: list[Column]
    skipped: dict[str, int] = field(default_factory=dict)
    excluded: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def discard(self, *roles: str) -> None:
        """Free the columns that only these roles need."""
        columns = dict(zip(self.selection.indices, self.columns, strict=True))
        self.selection.roles = {r: i for r, i in self.selection.roles.items() if r not in roles}
        self.columns = [columns[i] for i in self.selection.indices]

    def role(self, role: str) -> list[Column]:
        indices = self.selection.indices
        return [self.columns[indices.index(i)] for i in self.selection.roles.get(role, [])]


def stack_blocks(
    selection: Selection, blocks: Iterable[Block], semicolons: bool = False
) -> RawTable:
    blocks = list(blocks)
    rows = np.concatenate([np.zeros(0, np.int64), *(numbers for numbers, _ in blocks)])
    columns = [
        Column(name, concatenate_cells([cells[i] for _, cells in blocks]), rows, semicolons)
        for i, name in enumerate(selection.selected_names)
    ]
    return RawTable(selection, columns)


def stack_rows(selection: Selection, rows: Iterable[tuple[int, Sequence[str]]]) -> RawTable:
    """From numbered rows of the selected cells, a block at a time to spare memory."""

    def iter_blocks() -> Iterator[Block]:
        row_count, pending = 0, iter(rows)
        while block := list(islice(pending, 100_000)):
            check_row_limit(row_count := row_count + len(block))
            numbers, cells = zip(*block, strict=True)
            yield np.array(numbers), [pa.array(c, pa.string()) for c in zip(*cells, strict=True)]

    return stack_blocks(selection, iter_blocks())


def _find_column(role: str, requested: str | int | None, names: Sequence[str]) -> int:
    if role == "where" and requested not in names and str(requested).isdecimal():
        requested = int(str(requested))
    if isinstance(requested, int):
        if not 0 < requested <= len(names):
            raise ValueError(f"trace.{role} is column {requested}, but there are {len(names)}")
        return requested - 1
    keys = USUAL_NAMES[role] if requested is None else {normalize_name(requested)}
    indices = [i for i, name in enumerate(names) if name == requested]
    indices = indices or [i for i, name in enumerate(names) if normalize_name(name) in keys]
    shown = [name.strip()[:40] for name in names[:40] if name.strip()]
    if len(indices) > 1:
        numbers = " and ".join(f"{i + 1} ({names[i]!r})" for i in indices)
        raise AmbiguousColumnError(
            f"columns {numbers} could each be the {role}; set trace.{role} to one"
        )
    if indices:
        return indices[0]
    if requested is not None:
        hint = "" if requested.isascii() else "; if garbled, set trace.encoding"
        printable = (name if name.isprintable() else repr(name) for name in shown)
        error = unknown(f"{role} column", requested, printable)
        raise ValueError(f"{error}; set trace.{role} to one of them{hint}")
    advice = f"set trace.{role} to one of the columns {shown}, or to its number"
    if role == "time":
        raise ValueError(advice)
    raise NoSizeError(
        f"{advice}; if a column counts the arrivals per interval, set trace.count to it; "
        "if the log has no sizes, set trace.size=false and give their distribution as sizes"
    )


def select_columns(
    options: TraceOptions, names: Sequence[str], dialect: Dialect | None = None
) -> Selection:
    """Each role's columns: those that the user names, or the dialect's, or the usual ones."""
    dialect = dialect or DIALECTS.get(options.format or "") or detect_dialect(names)
    found = Selection([dialect.restore_spelling(name.strip()) for name in names], dialect)
    found.defaults = {k: v for k, v in dialect.defaults.items() if getattr(options, k) is None}
    options = options.replace(**found.defaults) if found.defaults else options
    for role, usual in (("time", dialect.times), ("size", dialect.sizes))[: 1 + options.sized]:
        known = (each.split() for each in usual if set(each.split()) <= set(found.names))
        requested: Sequence[str | int | None] = getattr(options, role) or next(known, [None])
        found.roles[role] = [_find_column(role, column, names) for column in requested]
        found.guessed += [role] * (getattr(options, role) is None)
    for role in ("count", "estimate", "group", "server", "wait"):
        if columns := getattr(options, role):
            columns = columns if isinstance(columns, tuple) else [columns]
            found.roles[role] = [_find_column(role, column, names) for column in columns]
    found.roles["where"] = [_find_column("where", name, names) for name in options.where or ()]
    _add_optional_roles(found, options)
    words = split_words(found.names[found.roles["time"][-1]])
    names_end = any(map(_END_WORDS.fullmatch, words)) and _NOT_END_WORDS.isdisjoint(words)
    if options.stamp is None and names_end:
        found.defaults["stamp"] = "end"
    return found


def _add_optional_roles(selection: Selection, options: TraceOptions) -> None:
    dialect, keys = selection.dialect, [normalize_name(name) for name in selection.names]

    def find_first(candidates: Iterable[str]) -> list[int]:
        groups = ([normalize_name(name) for name in each.split()] for each in candidates)
        return next(([keys.index(key) for key in g] for g in groups if set(g) <= set(keys)), [])

    roles = {"marks": [i for name in dialect.marks for i in find_first([name])]}
    if len(times := selection.roles["time"]) == 1 and not (options.time_format or options.gaps):
        roles["date"] = [
            i
            for i, name in enumerate(selection.names)
            if i not in times and (keys[i] == "day" or {"date", "datum"} & {*split_words(name)})
        ]
    if options.count is not None:
        roles |= {name: find_first([name]) for name in ("series", "le", "quantile")}
        roles["metric"] = find_first(dialect.metrics)
        if options.size is None:
            indices = (i for i in range(len(keys)) if i not in selection.indices)
            roles["percentiles"] = [i for i in indices if parse_percentile_name(selection.names[i])]
    else:
        roles["lag"] = find_first(dialect.lags if options.stamp != "start" else ())
        for role, candidates in (("server", dialect.servers), ("wait", dialect.waits)):
            if options.sized and getattr(options, role) is None:
                roles[role] = find_first(candidates)
    selection.roles |= roles
    selection.optional = list(roles)


def uses_column_numbers(options: TraceOptions) -> bool:
    sizes = (options.size or [""]) if options.sized else []
    counts = options.count if isinstance(options.count, tuple) else [options.count or 0]
    return all(isinstance(c, int) for c in (*(options.time or [""]), *sizes, *counts))


def find_header(options: TraceOptions, rows: Sequence[Sequence[str]]) -> tuple[int, Sequence[str]]:
    """How many of the first rows precede the data, and the columns' names.

    A title may stand above the header. With columns given by number, there may be no header.
    """
    if not any(any(cell.strip() for cell in row) for row in rows):
        raise NoDataError("the file holds no data")
    if not uses_column_numbers(options) and (implied := get_implied_header(rows)):
        return implied
    # Columns that are given by name need the header even if time and size do not.
    others = [options.estimate, options.group, options.server, options.wait, *(options.where or ())]
    numbered = uses_column_numbers(options) and all(str(c).isdecimal() for c in others if c)
    for index, row in enumerate(rows):
        try:
            roles = select_columns(options, row).roles
        except AmbiguousColumnError:
            raise
        except ValueError:
            continue
        if not numbered:
            return index + 1, row
        numeric = [i for role in ("time", "size", "count") for i in roles.get(role, [])]
        if all(re.search(r"^\W*\d|\d:\d\d", row[i]) for i in numeric):
            return index, get_numbered_names(rows[index:])
    # The likeliest header explains what is missing.
    select_columns(options, max(rows, key=lambda row: sum(bool(cell.strip()) for cell in row)))
    raise ValueError(
        f"none of the first {len(rows)} rows has numbers in the chosen columns; "
        "set trace.time and trace.size to others"
    )
