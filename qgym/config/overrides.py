"""`key=value` arguments: parsed by Hydra's grammar, and applied to a composed config.

A call of `hydra.compose` is too slow to repeat for each job of a sweep, so the jobs share one
composition and their values are applied here.
"""

import copy
import re
from itertools import accumulate, islice
from typing import Any, NamedTuple

from qgym.base.limits import MAX_NESTING

MAX_JOBS = 100_000
# OmegaConf's marker of a mandatory value.
MISSING = "???"
GROUPS = ("env", "policy", "agent")
# Under these keys, the `name` of a mapping determines which other keys are valid.
NAMED_KEYS = (*GROUPS, "policies", "agents")
_ARGUMENT = re.compile(r"(~|\+{0,2})(\w[\w-]*(?:[./@]\w[\w-]*)*)(?:=(.*))?", re.DOTALL)
_STRUCTURED_VALUE = re.compile(r"""\s*([\[{'"]|(range|choice|sort|shuffle|glob|interval|tag)\()""")
_UNQUOTED_STRING = re.compile(r"(?!(?i:null|true|false|inf|nan)\b)[A-Za-z][A-Za-z0-9_./]*")


class Override(NamedTuple):
    """One argument. `values` has one value, the values of a sweep, or none to delete the key.

    For `glob(...)` and `interval(...)`, the only value is Hydra's object for that sweep.
    """

    text: str
    key: str
    values: list[Any]
    is_sweep: bool = False

    def with_value(self, value: Any) -> "Override":
        return Override(f"{self.text.partition('=')[0]}={format_value(value)}", self.key, [value])


def parse_override(text: str) -> Override:
    """The prefixes `+` and `++` are optional."""
    match = _ARGUMENT.fullmatch(text)
    if match is None or (match[3] is None and match[1] != "~"):
        raise ValueError(f"expected key=value, got '{text[:80]}'")
    prefix, key, value = match.groups()
    if prefix == "~":
        return Override(text, key, [])
    depths = accumulate((c in "[{(") - (c in "]})") for c in value)
    if key.count(".") + max(depths, default=0) >= MAX_NESTING:
        raise ValueError(f"{key[:80]} is nested more than {MAX_NESTING} deep")
    values, is_sweep = _parse_values(key, value)
    # A directory name such as 2026_01 or 1.10 must not become a number.
    if key == "out" and not is_sweep and type(values[0]) in (int, float):
        values = [value]
    return Override(text, key, values, is_sweep)


def _parse_values(key: str, text: str) -> tuple[list[Any], bool]:
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.core.override_parser.types import Glob
    from hydra.errors import HydraException

    try:
        parsed = OverridesParser.create().parse_overrides([f"key={text}"])[0]
        if not parsed.is_sweep_override():
            return [_to_builtin(parsed.value())], False
        if parsed.is_interval_sweep() or isinstance(parsed.value(), Glob):
            return [parsed.value()], True
        values = list(map(_to_builtin, islice(parsed.sweep_iterator(), MAX_JOBS + 1)))
    except HydraException:
        if _STRUCTURED_VALUE.match(text) or "," in text:
            raise ValueError(
                f"cannot read {key}={text[:80]}; write a list as [a,b] and a mapping as {{a:1}}, "
                "and quote a string that contains commas or brackets"
            ) from None
        # Paths and column names may contain characters that the grammar lacks.
        return [text], False
    if not 0 < len(values) <= MAX_JOBS:
        raise ValueError(f"{key}={text[:80]} must give between 1 and {MAX_JOBS:,} values")
    return values, True


def _to_builtin(value: Any) -> Any:
    """Unwrap quoted strings. Inside a mapping, `range(2,9)` is the list of its values."""
    from hydra.core.override_parser.types import QuotedString, RangeSweep

    if isinstance(value, dict):
        return {key: _to_builtin(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_to_builtin, value))
    if isinstance(value, RangeSweep):
        return list(islice(value.range(), MAX_JOBS))
    return value.text if isinstance(value, QuotedString) else value


def format_value(value: Any) -> str:
    """Serialise a value in Hydra's override grammar."""
    from hydra.core.override_parser.types import Quote, QuotedString

    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{format_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(format_value, value))}]"
    if isinstance(value, str) and not _UNQUOTED_STRING.fullmatch(value):
        return QuotedString(value, Quote.single).with_quotes()
    return "null" if value is None else str(value)


def get_name(config: Any) -> Any:
    """The `name` of a mapping, or None."""
    name = config.get("name") if isinstance(config, dict) else None
    return None if name == MISSING else name


def is_unnamed(config: Any) -> bool:
    return isinstance(config, dict) and get_name(config) is None


def merge_configs(base: Any, update: Any, reset_on_rename: bool = True) -> Any:
    """Merge recursively. If `reset_on_rename`, a mapping with another `name` replaces `base`."""
    if not (isinstance(base, dict) and isinstance(update, dict)):
        return copy.deepcopy(update)
    if reset_on_rename and get_name(update) not in (None, base.get("name")):
        return copy.deepcopy(update)
    return base | {
        # The keys of a trace's `where` are column names.
        key: merge_configs(base.get(key), value, reset_on_rename and key != "where")
        for key, value in update.items()
    }


def select_value(node: Any, key: str) -> Any:
    """The value at a dotted key, or the first value on its path that is not a mapping."""
    for part in key.split("."):
        node = node.get(part) if isinstance(node, dict) else node
    return node


def apply_overrides(config: dict[str, Any], overrides: list[Override]) -> None:
    """Outer keys and names apply first, so the order of the arguments does not matter."""
    for override in sorted(
        overrides, key=lambda o: (o.key.count("."), not o.key.endswith(".name"))
    ):
        *parents, last = override.key.split(".")
        node: Any = config
        for part in parents:
            node = _get_container(config, node, part, override.key)
        index = _parse_index(node, last, override.key)
        if not override.values:
            if isinstance(node, dict) and index not in node:
                raise ValueError(f"cannot remove {override.key}: it is not set")
            del node[index]
            continue
        value = copy.deepcopy(override.values[0])
        if override.key in GROUPS:
            node = _get_container(config, node, last, override.key)
            node.update(merge_configs(node, value))
            continue
        is_name = last == "name" and parents and parents[0] in NAMED_KEYS and "where" not in parents
        # The parameters of the previous name are not valid for the new one.
        if is_name and get_name(node) not in (None, value):
            node.clear()
        node[index] = value


def _get_container(config: dict[str, Any], node: Any, part: str, key: str) -> Any:
    """The mapping or list at `node[part]`. It is created from null, a name or a trace path."""
    index = _parse_index(node, part, key)
    child = node[index] if isinstance(node, list) else node.get(index)
    # A key below an interpolation is set on a copy of the interpolation's target.
    is_reference = isinstance(child, str) and re.fullmatch(r"\$\{[\w.]+\}", child)
    if is_reference and isinstance(target := select_value(config, child[2:-1]), dict | list):
        node[index] = copy.deepcopy(target)
    elif child in (None, MISSING):
        node[index] = {}
    elif isinstance(child, str):
        node[index] = {"path" if part == "trace" else "name": child}
    elif not isinstance(child, dict | list):
        raise ValueError(f"cannot set {key}: {part} is {child!r}, not a mapping")
    return node[index]


def _parse_index(node: Any, part: str, key: str) -> Any:
    if not isinstance(node, list):
        return part
    if not (part.isdecimal() and int(part) < len(node)):
        raise ValueError(f"cannot set {key}: '{part}' is not an index of a list of {len(node)}")
    return int(part)


def list_missing_keys(value: Any, key: str = "") -> list[str]:
    """The dotted keys whose value is `???`."""
    if not isinstance(value, dict | list):
        return [key] if value == MISSING else []
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return [x for k, item in items for x in list_missing_keys(item, f"{key}.{k}".lstrip("."))]
