"""A column of a file, as an Arrow array that remembers where each cell came from."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.trace import Reading

# With several files, a row's number holds the file's index above this bit.
FILE_BIT = 40
# Consecutive rows: their numbers, and an Arrow array for each selected column.
Block = tuple[np.ndarray, list[Any]]


@dataclass(frozen=True)
class Column:
    """A column's cells, and the row of the file that each came from."""

    name: str
    cells: pa.ChunkedArray
    rows: np.ndarray
    # Semicolons between fields hint at a locale in which a point groups thousands.
    semicolons: bool = False
    reading: Reading = field(default_factory=Reading)

    def make_error(
        self, index: Any, cause: str, remedy: str = "to skip such rows, add it to trace.missing"
    ) -> ValueError:
        """The error for one cell, with its row and its value."""
        cell = self.cells[int(index)].as_py()
        file_index, row = divmod(int(self.rows[int(index)]), 1 << FILE_BIT)
        location = f"row {row}, column {self.name!r}"
        if len(self.reading.files) > 1:
            location = f"{self.reading.files[file_index]}, {location}"
        return ValueError(f"{location}: {format_cell(cell)[:60]!r} {cause}; {remedy}")

    def with_cells(self, cells: Any) -> Self:
        return replace(self, cells=cells)

    @property
    def present(self) -> np.ndarray:
        return to_mask(self.cells.is_valid())

    @property
    def is_text(self) -> bool:
        return self.cells.type == pa.string()

    @property
    def text(self) -> pa.ChunkedArray:
        """The cells as trimmed text, which is empty for a null."""
        if pa.types.is_nested(self.cells.type):
            raise ValueError(f"column {self.name!r} holds lists or records; choose another")
        cells = pc.fill_null(pc.cast(self.cells, pa.string()), "")
        if to_mask(pc.invert(pc.string_is_ascii(cells))).any():
            texts, indices = encode_texts(cells)
            cells = pa.chunked_array([pa.array(map(normalize_text, texts)).take(indices)])
        return pc.utf8_trim_whitespace(cells)

    def sample(self, count: int = 200) -> list[Any]:
        """Some of the values, from all over the column."""
        indices = np.arange(0, len(self.cells), max(1, len(self.cells) // count))
        # Indexing one by one spares joining the chunks.
        return [value for i in indices if (value := self.cells[int(i)].as_py()) is not None]


def filter_rows(columns: list[Column], kept: np.ndarray) -> list[Column]:
    """Some rows of columns that stand side by side."""
    if kept.all():
        return columns
    rows = columns[0].rows[kept]
    return [replace(c, cells=c.cells.filter(kept), rows=rows) for c in columns]


def concatenate_cells(parts: Sequence[Any]) -> pa.ChunkedArray:
    """Arrays, chunked or not, as one. If their types differ, it is text."""
    if len({part.type for part in parts}) > 1:
        parts = [part.cast(pa.string()) for part in parts]
    chunks = [chunk for part in parts for chunk in getattr(part, "chunks", [part])]
    return pa.chunked_array(chunks, parts[0].type if parts else pa.string())


def to_mask(condition: Any) -> np.ndarray:
    """An Arrow mask as an array in which null counts as false."""
    return pc.fill_null(condition, False).to_numpy(zero_copy_only=False)


def match_cells(cells: Any, pattern: str) -> np.ndarray:
    """Which cells contain a match of an RE2 pattern."""
    return to_mask(pc.match_substring_regex(cells, pattern))


def escape_pattern(text: str) -> str:
    """`re.escape` for RE2, which rejects an escaped space."""
    return re.sub(r"([!-/:-@\[-^`{-~])", r"\\\1", text)


def encode_cells(cells: Any) -> tuple[pa.Array, np.ndarray]:
    """The distinct texts, and each cell's index among them. A null counts as empty."""
    coded = pc.dictionary_encode(pc.fill_null(cells, "")).combine_chunks()
    return coded.dictionary, coded.indices.to_numpy()


def encode_texts(cells: Any) -> tuple[list[str], np.ndarray]:
    texts, indices = encode_cells(cells)
    return texts.to_pylist(), indices


def normalize_text(text: str) -> str:
    """Texts that look alike, such as composed and decomposed accents, in one form."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def format_cell(cell: Any) -> str:
    if hasattr(cell, "total_seconds"):
        return repr(cell.total_seconds())
    # A spreadsheet's date without a time of day comes as midnight.
    return "" if cell is None else str(cell).removesuffix(" 00:00:00")
