"""The access logs of nginx, Apache, HAProxy and Envoy, parsed by regular expressions."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.cells import Block, match_cells
from qgym.workload.traces.columns import (
    NoSizeError,
    RawTable,
    select_columns,
    stack_blocks,
    uses_column_numbers,
)
from qgym.workload.traces.dialects import APACHE, ENVOY, HAPROXY, NGINX, Dialect
from qgym.workload.traces.options import TraceOptions
from qgym.workload.traces.source import Source

_DATE = r"\d\d/[A-Za-z]{3}/\d{4}[: ]\d\d:\d\d:\d\d"
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[^\]]*"
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_REQUEST = r'"(?P<method>[A-Z-]+) (?P<path>[^ "]+)'
_SERVER = (
    rf"\[(?P<time>{_DATE}(?:\.\d+)?)\] "
    r"(?P<frontend>[^ ]+) (?P<backend>[^ /]+)/(?P<server>[^ ]+) "
)
_HAPROXY_HTTP = (
    rf"{_SERVER}(?P<TR>-?\d+)/(?P<Tw>-?\d+)/(?P<Tc>-?\d+)/(?P<Tr>-?\d+)/(?P<Ta>\+?\d+) "
    r"(?P<status>-?\d+) \+?(?P<bytes>\d+)"
)
_HAPROXY_TCP = rf"{_SERVER}(?P<Tw>-?\d+)/(?P<Tc>-?\d+)/(?P<Tt>\+?\d+) \+?(?P<bytes>\d+)"
# Istio puts more words between the response's flags and the byte counts.
_ENVOY = (
    rf'\[(?P<start_time>{_ISO})\] "[^"]*" (?P<response_code>\d+|-) '
    r"(?P<response_flags>[A-Za-z,-]+) "
    r'(?:(?:"[^"]*"|[^ "\d][^ ]*) )*'
    r"(?P<bytes_received>\d+) (?P<bytes_sent>\d+) "
    r"(?P<duration>\d+|-) (?P<upstream_service_time>\d+|-)"
)
_ENVOY_HOSTS = (
    r' "[^"]*" "[^"]*" "[^"]*" "(?P<authority>[^"]*)" "(?P<upstream_host>[^"]*)"'
    r'(?:$| (?P<upstream_cluster>[^" ]+))'
)
_COMMON = (
    rf'\[(?P<time>{_DATE}[^\]]*|{_ISO})\][^"]* {_QUOTED} '
    r'"?(?P<status>\d\d\d|-)"? "?(?P<bytes>\d+|-)"?'
)
# The pattern of a request's line, and the values of `trace.format` that allow it.
_LINE_PATTERNS = {
    _HAPROXY_HTTP: ("haproxy",),
    _HAPROXY_TCP: ("haproxy",),
    _ENVOY: ("envoy",),
    _COMMON: ("nginx", "apache"),
}
# After a retry, each of nginx's upstream variables lists a value for each attempt.
_ITEM = r"(?:[\d.:a-f\[\]-]+|unix:[^ ,]+)"
_LIST = rf"(?:{_ITEM}(?:,| :) )+{_ITEM}"
_SECONDS = r"\d{1,6}\.\d{3}"
# As in Perl, what stands before this in a pattern is matched but not captured.
_SKIP = r"\K"
_GROUP = re.compile(r"\(\?P<(\w+)>")
_WHOLE_GROUP = re.compile(r"\(\?P<(?:[^()]|\([^()]*\))*\)")
# Apache's %D is hardly ever below this many microseconds.
_MIN_APACHE_MICROSECONDS = 100
# Each added field's value in each sampled line, by the line's index.
_Fields = dict[str, dict[int, str]]


@dataclass
class Grammar:
    """A log's patterns, whose groups are its columns. A request is a line that fits the first."""

    dialect: Dialect
    patterns: list[str]
    # Further names of some groups, for fields that were identified by their values.
    aliases: dict[str, str] = field(default_factory=dict)
    # These two apply if the size column is guessed, or is the guessed one.
    warning: str | None = None
    ambiguity: str | None = None


def _match_lines(source: Source, options: TraceOptions) -> tuple[str, pa.Array]:
    """The line pattern that most of the first lines fit, and those lines."""
    lines = pa.array([line for line in source.content_lines if "]" in line], pa.string())
    allowed = [p for p, formats in _LINE_PATTERNS.items() if options.format in formats]
    matches = ((p, lines.filter(match_cells(lines, p))) for p in allowed or _LINE_PATTERNS)
    return max(matches, key=lambda pair: len(pair[1]))


def score_access_log(source: Source, options: TraceOptions) -> float:
    """The share of lines that are requests. A container's output has other messages too."""
    if uses_column_numbers(options):
        # Such numbers count the fields between spaces.
        return 0.0
    return len(_match_lines(source, options)[1]) / max(len(source.content_lines), 1)


def _find_grammar(source: Source, options: TraceOptions) -> Grammar:
    pattern, lines = _match_lines(source, options)
    if not len(lines):
        raise ValueError("none of its first lines is in the format of a known access log")
    if pattern == _COMMON:
        return _infer_common_grammar(lines, options)
    if pattern == _ENVOY:
        return Grammar(ENVOY, [pattern, _REQUEST, _ENVOY_HOSTS])
    return Grammar(HAPROXY, [pattern] + [_REQUEST] * (pattern == _HAPROXY_HTTP))


def _split_added_fields(tails: list[str]) -> tuple[_Fields, dict[str, str]]:
    """The fields that a site has added to the common log format, and a pattern for each."""
    # Where every line has commas between numbers, they separate fields and not attempts.
    in_lists = f"{_LIST}|" * any(not re.search(_LIST, tail) for tail in tails)
    # A field and the spaces after it. A quoted one may have none.
    word = rf'(?:[^ "]*{_QUOTED} *|(?:\w+=)?(?:{in_lists}[^ "]+) +)'
    fields: _Fields = {}
    patterns: dict[str, str] = {}
    for line, tail in enumerate(tails):
        for index, text in enumerate(map(str.strip, re.findall(word, f"{tail} ")[:40])):
            keyed = re.fullmatch(r"([A-Za-z]\w*)[=:](\"[^\"]*\"|[^\"]*)", text)
            name = keyed[1] if keyed and keyed[1] != "unix" else f"extra_{index + 1}"
            is_keyed = keyed is not None and name == keyed[1]
            if name not in patterns:
                before = f"{word}*?{name}[=:]" if is_keyed else f"{word}{{{index}}}"
                value = rf'(?P<{name}>{_QUOTED}|{in_lists}[^ ",]+)'
                patterns[name] = rf'^[^"]*\][^"]* {_QUOTED} [^ ]+ [^ ]+ +{before}{_SKIP}{value}'
            fields.setdefault(name, {})[line] = text[len(name) + 1 if is_keyed else 0 :].strip('",')
    return fields, patterns


def _infer_common_grammar(lines: pa.Array, options: TraceOptions) -> Grammar:
    parts = pc.extract_regex(lines, f"{_COMMON}(?P<tail>.*)")
    fields, added = _split_added_fields(parts.field("tail").to_pylist())
    patterns = [_COMMON, _REQUEST, r"^(?P<client>[^ ]+)"]
    patterns += [p for name, p in added.items() if name not in _GROUP.findall("".join(patterns))]
    grammar = Grammar(Dialect("nginx or Apache", ("time",)), patterns)

    def find_fields(pattern: str, allow_lists: bool = False) -> list[str]:
        """The fields without a key whose every value fits."""
        every = rf"(?:{pattern}|-)(?:(?:,| :) (?:{pattern}|-))*" if allow_lists else pattern
        return [
            name
            for name, values in fields.items()
            if name.startswith("extra_") and 2 * len(values) > len(lines)
            if all(re.fullmatch(every, v) for v in values.values()) and {*values.values()} != {"-"}
        ]

    timers, has_key = find_fields(_SECONDS), any(name in fields for name in NGINX.sizes)
    if options.format != "apache" and (timers or has_key):
        all_timers = find_fields(_SECONDS, allow_lists=True)
        grammar.dialect = replace(
            NGINX,
            times=("msec", "time"),
            units={**NGINX.units, **dict.fromkeys(all_timers, "s")},
            response=(*NGINX.response, *all_timers),
        )
        addresses = find_fields(r"(?:[\d.]+|\[[\da-f:]+\]):\d+|unix:[^ ,]+", allow_lists=True)
        guesses = {"msec": find_fields(r"\d{10}\.\d{3}"), "upstream_addr": addresses}
        if timers and not fields.keys() & {"request_time", "rt"}:
            line_texts, times = lines.to_pylist(), parts.field("time").to_pylist()
            total = _find_request_time(timers, fields, line_texts, times, grammar, options)
            order = list(fields)
            later = [
                n for n in all_timers if addresses and order.index(n) > order.index(addresses[0])
            ]
            guesses["request_time"] = [total]
            guesses["upstream_response_time"] = [name for name in later if name != total]
        elif "rt" in fields:
            guesses["request_time"] = ["rt"]
        grammar.aliases = {k: names[0] for k, names in guesses.items() if names and k not in fields}
    elif options.format != "nginx":
        _identify_apache_duration(
            grammar, fields, find_fields(r"\d+"), find_fields(r"\d+/\d+"), options
        )
    return grammar


def _find_request_time(
    timers: list[str],
    fields: _Fields,
    lines: list[str],
    times: list[str],
    grammar: Grammar,
    options: TraceOptions,
) -> str:
    """The longest timer, unless that is $connection_time, the age of a keep-alive connection."""
    rows = sorted(set.intersection(*(set(fields[name]) for name in timers)))
    seconds = {name: np.array([float(fields[name][row]) for row in rows]) for name in timers}
    longest, *others = sorted(timers, key=lambda name: -seconds[name].sum())
    if not others:
        return longest
    outer, inner = seconds[longest], seconds[others[0]]
    # On a connection's first request, its age is the request's time.
    is_first = (np.abs(outer - inner) < 0.0025) & (inner > 0.005)
    if outer.sum() <= 1.05 * inner.sum():
        return min(longest, others[0], key=timers.index)
    if outer.sum() <= 1.5 * inner.sum() or not is_first.any():
        return longest
    with suppress(ValueError):
        ends = [datetime.strptime(times[row][:20], "%d/%b/%Y:%H:%M:%S").timestamp() for row in rows]
        opened, clients = ends - outer, np.array([lines[row].split()[0] for row in rows])
        # A reused connection was opened when an earlier one of its client was, to the second.
        is_match = (np.abs(opened[:, None] - opened) <= 1) & (clients[:, None] == clients)
        is_reused = np.tril(is_match, -1).any(axis=1)[outer - inner > 1.5]
        if len(is_reused) and is_reused.mean() > 0.8:
            return others[0]
    if options.size == (others[0],):
        return others[0]
    grammar.ambiguity = (
        f"its field {longest} may be $request_time or $connection_time; set "
        f"trace.size={others[0]} if that is the request's time, or else trace.size={longest}"
    )
    return longest


def _identify_apache_duration(
    grammar: Grammar, fields: _Fields, integers: list[str], pairs: list[str], options: TraceOptions
) -> None:
    if len(integers) == 2 and fields[integers[0]].keys() == fields[integers[1]].keys():
        # %T %D
        low, high = sorted(integers, key=lambda name: sum(map(int, fields[name].values())))
        if all(int(text) == int(fields[high][row]) // 10**6 for row, text in fields[low].items()):
            integers = [high]
    if len(pairs) == 1:
        # %T/%D
        group = f"(?P<{pairs[0]}>"
        grammar.patterns = [p.replace(group, rf'"?\d+/{group}') for p in grammar.patterns]
    elif len(integers) != 1:
        return
    elif not options.size_unit:
        values = list(map(int, fields[integers[0]].values()))
        if median(values) < _MIN_APACHE_MICROSECONDS:
            grammar.ambiguity = (
                f"its added field, such as {values[0]}, is too small for Apache's %D; "
                "set trace.size_unit=s for %T, trace.size_unit=ms for %{ms}T, or trace.size_unit=us"
            )
        grammar.warning = (
            "the number after the usual fields is taken for Apache's %D, in microseconds; "
            "set trace.size_unit=us to confirm, or ms or s if the LogFormat has %{ms}T or %T"
        )
    grammar.dialect, grammar.aliases = (
        APACHE,
        {"duration": (pairs if len(pairs) == 1 else integers)[0]},
    )


def _extract_groups(lines: pa.Array, pattern: str) -> pa.StructArray:
    before, _, rest = pattern.rpartition(_SKIP)
    if before:
        # No line holds a line break, so one marks those that fit.
        lines, rest = pc.replace_substring_regex(lines, before, "\n"), f"^\n{rest}"
    return pc.extract_regex(lines, rest)


def read_access_log(source: Source, options: TraceOptions) -> RawTable:
    """The selected fields of every request."""
    grammar = _find_grammar(source, options)
    names = [name for pattern in grammar.patterns for name in _GROUP.findall(pattern)]
    names += grammar.aliases
    try:
        selection = select_columns(options, names, grammar.dialect)
    except NoSizeError as error:
        raise NoSizeError(
            f"this access log has no field that is clearly a duration; {error}"
        ) from None
    uses_guess = any(names[i] in grammar.aliases for i in selection.roles.get("size", []))
    if grammar.ambiguity and uses_guess:
        raise NoSizeError(grammar.ambiguity)
    groups = [grammar.aliases.get(names[i], names[i]) for i in selection.indices]
    request, *others = grammar.patterns
    # Capturing takes far longer than matching, so the pattern ends with the last selected group.
    ends = [match.end() for match in _WHOLE_GROUP.finditer(request)]
    last = max((i for i, g in enumerate(_GROUP.findall(request)) if g in groups), default=0)
    patterns = [
        _GROUP.sub(lambda match: match[0] if match[1] in groups else "(?:", pattern)
        for pattern in (request[: ends[last]], *others)
    ]
    other_line_counts = []

    def iter_parsed_blocks() -> Iterator[Block]:
        for rows, lines in source.iter_blocks():
            kept = match_cells(lines, request)
            other_line_counts.append(int(match_cells(lines.filter(~kept), r"^\s*[^#\s]").sum()))
            lines = lines.filter(kept)
            found = [_extract_groups(lines, each) for each in patterns if _GROUP.search(each)]
            cells = {g.name: pc.struct_field(parts, g.name) for parts in found for g in parts.type}
            yield rows[kept], [pc.ascii_trim(cells[group], '"') for group in groups]

    table = stack_blocks(selection, iter_parsed_blocks())
    table.skipped[f"not in the format of {grammar.dialect.name}"] = sum(other_line_counts)
    table.warnings += [grammar.warning] if grammar.warning and uses_guess else []
    return table
