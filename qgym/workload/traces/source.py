"""A log file as bytes or as lines, whatever its compression and encoding."""

import bz2
import gzip
import io
import lzma
import os
import re
from collections.abc import Iterator
from functools import cached_property
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from charset_normalizer import from_bytes

from qgym.base import limits

# A header is looked for in this many rows.
HEAD_ROWS = 200
_HEAD_LINES, _HEAD_BYTES, _BLOCK_LENGTH, _MAX_LINE_LENGTH = 2000, 1 << 20, 1 << 22, 1 << 24
_MAX_QUOTED_LINES = 1000
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# Digits are the same in every code page, so Western ones stand for all: only a name can be garbled.
_ENCODINGS = ["utf_8", "cp1252", "latin_1"]
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Byte-order marks of concatenated files, DOS's end-of-file mark, and padding after a crash.
_STRAY_CHARACTERS = "\ufeff\x1a\0"


class Source:
    """Each iteration reads the file again."""

    def __init__(self, path: str, encoding: str | None) -> None:
        self.path, self._given_encoding = path, encoding
        with self.open_bytes() as stream:
            self.head_bytes = stream.read(_HEAD_BYTES)

    def open_bytes(self) -> IO[bytes]:
        with open(self.path, "rb") as stream:
            magic = stream.read(8)
        opener = next((f for pattern, f in _OPENERS.items() if re.match(pattern, magic)), open)
        return opener(self.path, "rb")

    @cached_property
    def encoding(self) -> str:
        if self._given_encoding:
            return self._given_encoding
        sample = self.head_bytes
        # The sample must not end within a character.
        while len(sample) > _HEAD_BYTES / 2 and sample[-1] > 0x7F:
            sample = sample[:-4]
        candidates = _ENCODINGS + _WIDE_ENCODINGS * (b"\0" in sample)
        matches = from_bytes(
            sample, cp_isolation=candidates, threshold=np.inf, preemptive_behaviour=False
        )
        return matches[0].encoding

    @cached_property
    def head(self) -> list[str]:
        """The first lines, without line ends."""
        try:
            text = self.head_bytes.decode(self.encoding, "replace")
        except LookupError:
            raise ValueError(
                f"unknown encoding {self.encoding!r}; correct trace.encoding"
            ) from None
        if text.rstrip("\0").count("\0") > 1 + len(text) / 1000 or re.search("[\1-\6]{2}", text):
            raise ValueError("is not text, Parquet or xlsx; export it as one of them")
        lines = re.split("\r\n|\r|\n", text)
        check_row_limit(0.8 * os.path.getsize(self.path) * len(lines) / (len(self.head_bytes) + 1))
        return [line.strip(_STRAY_CHARACTERS) for line in lines[:_HEAD_LINES]]

    @cached_property
    def content_lines(self) -> list[str]:
        """The lines of `head` that are neither blank nor comments, stripped."""
        return [line for line in map(str.strip, self.head) if has_content(line)]

    def open_text(self) -> io.TextIOWrapper:
        # An undecodable byte matters only in a selected cell, where it is then reported.
        return io.TextIOWrapper(self.open_bytes(), self.encoding, "replace")

    def iter_blocks(self, quoted: bool = False) -> Iterator[tuple[np.ndarray, pa.Array]]:
        """Many lines at a time, with their numbers. With `quoted`, no block ends within quotes."""
        line_count = 0
        with self.open_text() as text:
            while block := text.read(_BLOCK_LENGTH):
                parts = [block + _read_line(text)]
                quote_count = parts[0].count('"') if quoted and '"' in parts[0] else 0
                while quote_count % 2 and len(parts) < _MAX_QUOTED_LINES:
                    parts.append(_read_line(text))
                    quote_count += parts[-1].count('"')
                block = "".join(parts).removesuffix("\n")
                lines = pc.split_pattern(pa.array([block]), "\n").flatten()
                if any(character in block for character in _STRAY_CHARACTERS):
                    lines = pc.utf8_trim(lines, _STRAY_CHARACTERS)
                yield np.arange(line_count + 1, line_count + 1 + len(lines)), lines
                check_row_limit(line_count := line_count + len(lines))


def _read_line(text: io.TextIOWrapper) -> str:
    if len(line := text.readline(_MAX_LINE_LENGTH)) == _MAX_LINE_LENGTH:
        raise ValueError(f"has a line of more than {_MAX_LINE_LENGTH:,} characters")
    return line


def has_content(line: str) -> bool:
    return bool(line) and not line.startswith(("#", "//"))


def join_lines(lines: pa.Array) -> pa.BufferReader:
    """The input of an Arrow parser. Arrow owns the memory, so its threads never call Python."""
    nested = pa.ListArray.from_arrays(
        [0, len(lines) + 1], pa.concat_arrays([lines, pa.array([""])])
    )
    return pa.BufferReader(pc.binary_join(nested, "\n")[0].as_buffer())


def check_row_limit(row_count: float) -> None:
    if row_count > limits.MAX_TRACE_ROWS:
        raise ValueError(
            f"has more rows than the limit of {limits.MAX_TRACE_ROWS:,}; split the file"
        )
