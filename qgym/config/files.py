"""Reading and writing YAML files. Reading executes no code and has a bounded cost."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from qgym.base.limits import MAX_NESTING
from qgym.storage.version import check_version

SUFFIXES = (".yaml", ".yml")
MAX_BYTES = 16 * 2**20
MAX_VALUES = 1_000_000
_JSON_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null")}
_JSON_TAGS |= {"tag:yaml.org,2002:seq", "tag:yaml.org,2002:map", "!"}


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Parses as `OmegaConf.load` does, which is too slow for a file with thousands of values."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if str(key.value) in keys:
                problem = f"found duplicate key {key.value}"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            keys.add(str(key.value))
        return {str(key): value for key, value in super().construct_mapping(node, deep).items()}


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_list(self, data: Any) -> Any:
        inline = not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=inline)


_Dumper.add_representer(list, _Dumper.represent_list)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)
# OmegaConf parses 1e6 as a float, and YAML 1.1 as a string.
_EXPONENT = re.compile(r"[-+]?(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)[eE][-+]?[0-9]+$")
for _cls in (_Loader, _Dumper):
    _cls.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+0123456789."))


def as_yaml(config: dict[str, Any]) -> str:
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)


def _validate_structure(text: str) -> None:
    """Check the root type, the tags, and the size after alias expansion, without expanding."""
    anchors: dict[str, tuple[int, int]] = {}
    # For each open collection: its anchor, its value count, and the depth of its deepest child.
    stack: list[list[Any]] = [[None, 0, 0]]
    for event in yaml.parse(text, _Loader):
        anchor, size, depth = getattr(event, "anchor", None), 1, 0
        if (tag := getattr(event, "tag", None)) and tag not in _JSON_TAGS:
            raise yaml.MarkedYAMLError(None, None, f"unsupported tag {tag}", event.start_mark)
        is_sequence = isinstance(event, yaml.SequenceStartEvent)
        is_scalar = isinstance(event, yaml.ScalarEvent) and event.value != ""
        if len(stack) == 1 and (is_sequence or is_scalar):
            raise ValueError("a config is a mapping of keys to values")
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append([anchor, 0, 0])
            anchor = None
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size, depth = stack.pop()
            depth += 1
        elif isinstance(event, yaml.AliasEvent):
            if anchor not in anchors:
                raise ValueError(f"the alias *{anchor} is undefined or recursive")
            size, depth = anchors[anchor]
        if anchor is not None:
            anchors[anchor] = size, depth
        stack[-1][1] += size
        stack[-1][2] = max(stack[-1][2], depth)
        if len(stack) - 1 + depth > MAX_NESTING:
            raise ValueError(f"it is nested more than {MAX_NESTING} deep")
        if stack[-1][1] > MAX_VALUES:
            raise ValueError(f"it has more than {MAX_VALUES:,} values, counting aliases")


@contextmanager
def _open_yaml(path: Path) -> Iterator[str]:
    """Yield the decoded text of `path`. A parse error in the block becomes a one-line error."""
    if not path.is_file():
        raise ValueError(f"no config file at '{path}'")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES // 2**20} MB")
        content = path.read_bytes()
        text = content.decode(str(yaml.reader.Reader(content).encoding)).removeprefix("\ufeff")
        yield text
    except yaml.reader.ReaderError as error:
        cause = f"invalid character at position {error.position}; save the file as UTF-8"
        raise ValueError(f"cannot read {path}: {cause}") from None
    except yaml.MarkedYAMLError as error:
        line, hint = "", ""
        if mark := error.problem_mark:
            line = f", line {mark.line + 1}"
            if re.search("[\t\xa0]", "".join(text.splitlines()[max(mark.line - 1, 0) :][:2])):
                hint = "; use plain spaces in place of tabs and no-break spaces"
        raise ValueError(f"cannot read {path}{line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {str(error).splitlines()[0]}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a config file, with string keys."""
    with _open_yaml(path) as text:
        _validate_structure(text)
        config = yaml.load(text, _Loader) or {}
    if "format_version" in config:
        check_version(config["format_version"], path)
    return config


def read_description(path: Path) -> str:
    """The comment on the first line of a config file, after any `@package` directive."""
    with _open_yaml(path) as text:
        line = next((line for line in text.splitlines() if "@package" not in line), "")
    return line.lstrip("# ") if line.startswith("#") else ""


def read_package(path: Path) -> str | None:
    """The `@package` directive. As in Hydra, it must precede all other comments."""
    with _open_yaml(path) as text:
        header = re.match(r"(?:\s*#\s*@.*\n)*?\s*#\s*@package\s+(\S+)", text[:512])
    return header[1] if header and header[1] != "_group_" else None


def is_yaml(name: object) -> bool:
    return str(name).lower().endswith(SUFFIXES)


def find_yaml(name: str) -> Path | None:
    """The file at path `name` with any YAML suffix, in lower or upper case."""
    stem = name.rpartition(".")[0] if is_yaml(name) else name
    paths = (Path(stem + suffix) for suffix in (*SUFFIXES, *map(str.upper, SUFFIXES)))
    return next(filter(os.path.isfile, paths), None)
