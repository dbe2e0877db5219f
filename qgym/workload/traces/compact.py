"""Dates that are written without separators, such as 20240304095800, and look like numbers."""

import re
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from qgym.workload.traces.cells import Column

# By their length. The shorter ones could also be a count of seconds.
_FORMATS = {
    6: ["%y%m%d", "%d%m%y", "%m%d%y", "%H%M%S"],
    8: ["%Y%m%d", "%d%m%Y", "%m%d%Y"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"],
    14: ["%Y%m%d%H%M%S"],
    17: ["%Y%m%d%H%M%S%f"],
}
CERTAIN = ("%Y%m%d%H%M%S", "%Y%m%d%H%M%S%f")
# Any few numbers may happen to fit these, so it takes this many different ones, or a leading zero.
_LOOSE = {"%d%m%y": 8, "%m%d%y": 8, "%H%M%S": 30}
_STAMP = r"^(\d{4})(\d\d)(\d\d)[T_ -]?(\d\d)(\d\d)(\d\d)(?:[.,]?(\d+))? ?(Z|[+-]\d\d:?\d\d)?$"


def cast_to_text(column: Column) -> Column:
    """Numbers as the digits that were written, where a cast would give an exponent."""
    cells = column.cells
    if pa.types.is_floating(cells.type) and pc.all(pc.equal(pc.floor(cells), cells)).as_py():
        cells = pc.cast(cells, pa.int64(), safe=False)
    return column.with_cells(pc.cast(cells, pa.string()))


def _matches_format(text: str, time_format: str) -> bool:
    try:
        moment = datetime.strptime(text, time_format)
    except ValueError:
        return False
    plausible = "%Y" not in time_format or 1970 <= moment.year < 2100
    return plausible and moment.strftime(time_format).startswith(text)


def find_compact_formats(column: Column) -> list[str]:
    """The formats that all of a sample of a numeric column fit."""
    texts = {re.sub(r"\.0*$|(?<=^\d{14})\.\d+$", "", str(value)) for value in column.sample()}
    lengths = set(map(len, texts))
    if len(lengths) != 1:
        return []
    padded = any(text.startswith("0") for text in texts)
    varied = len({text[:-2] for text in texts}) > 2
    return [
        time_format
        for time_format in _FORMATS.get(lengths.pop(), [])
        if time_format not in _LOOSE or padded or (varied and len(texts) >= _LOOSE[time_format])
        if all(_matches_format(text, time_format) for text in texts)
    ]


def insert_separators(column: Column) -> Column:
    """20240304T095800Z and its like in ISO 8601's usual spelling. Other text stays as it is."""
    if not any(re.match(_STAMP, text) for text in column.sample(5)):
        return column
    cells = pc.replace_substring_regex(column.cells, _STAMP, r"\1-\2-\3T\4:\5:\6.\7\8")
    return column.with_cells(pc.replace_substring_regex(cells, r"\.($|[Z+-])", r"\1"))
