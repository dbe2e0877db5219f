"""Times that are written as a range, such as 08:00-08:30 or 8AM-9AM."""

import re

import numpy as np
import pyarrow as pa

from qgym.workload.traces.cells import Column, encode_texts

_DAY = 86_400


def _build_clock_pattern(name: str) -> str:
    return (
        rf"(?P<{name}>(?P<{name}_hour>\d\d?)(?:[:.](?P<{name}_minute>\d\d)(?::(?P<{name}_second>\d\d))?)?"
        rf"\s*(?:(?P<{name}_half>[ap])\.?m\.?)?)"
    )


_LABEL = re.compile(
    rf"(?P<date>.*[\sT])?{_build_clock_pattern('start')}\s*(?:[-–—~]|to)\s*"
    rf"(?P<end_date>\S{{6,}}[\sT])?{_build_clock_pattern('end')}",
    re.IGNORECASE,
)


def _get_seconds(match: re.Match[str], name: str, half: str | None) -> int:
    hour, minute, second = (int(match[f"{name}_{k}"] or 0) for k in ("hour", "minute", "second"))
    hour = hour % 12 + 12 * (half.lower() == "p") if half else hour
    return 3600 * hour + 60 * minute + second


def _parse_label(match: re.Match[str]) -> tuple[int, int]:
    """The start in seconds since midnight, and the length."""
    end = _get_seconds(match, "end", match["end_half"])
    # In "11-1PM" the start is the latest eleven o'clock before the end.
    halves = ["a", "p"] if match["end_half"] and not match["start_half"] else [match["start_half"]]
    start = min(
        (_get_seconds(match, "start", h) for h in halves), key=lambda s: (end - s - 1) % _DAY
    )
    # "08:00-08:29" and "08:00:00-08:29:59" name the last minute or second that they include.
    end += 1 if end % 60 == 59 else 60 if (end - start) % 300 == 240 else 0
    return start, (end - start - 1) % _DAY + 1


def _is_label(match: re.Match[str] | None) -> bool:
    """False for 09:00:00-05:00 and 09:00 -05:00, which end in an offset, and for 4 May 09-30."""
    if match is None:
        return False
    has_clock = match["end_minute"] or match["end_half"] or not match["date"]
    has_offset = match["start_second"] and not match["end_second"]
    return bool(has_clock) and not (has_offset or re.search(r"\s-\d\d(:\d\d)?$", match[0]))


def _has_utc_offsets(matches: list[re.Match[str]]) -> bool:
    """Whether times such as 08:00-05:00 end in an offset, which does not advance with the time."""
    if not all(re.search(r"-\d\d:\d\d$", match[0]) for match in matches):
        return False
    start_count, end_count = (len({match[key] for match in matches}) for key in ("start", "end"))
    is_iso = any((match["date"] or "").endswith("T") for match in matches)
    return start_count > 2 * end_count or (end_count <= 2 and (is_iso or start_count != end_count))


def split_interval_labels(column: Column) -> tuple[Column, np.ndarray | None]:
    """The intervals' starts as text and their lengths in seconds, or else the column and None."""
    sample = column.sample(20) if column.is_text else []
    if 2 * sum(_is_label(_LABEL.fullmatch(text)) for text in sample) <= len(sample):
        return column, None
    texts, indices = encode_texts(column.cells)
    matches = {text: match for text in texts if (match := _LABEL.fullmatch(text))}
    if _has_utc_offsets(list(matches.values())):
        return column, None
    if (invalid := np.array([bool(text) and text not in matches for text in texts])).any():
        raise column.make_error(invalid[indices].argmax(), "is not an interval, as other rows are")
    new_texts, lengths = [], []
    for text in texts:
        start, length = _parse_label(matches[text]) if text else (0, 0)
        clock = f"{start // 3600:02}:{start // 60 % 60:02}:{start % 60:02}"
        new_texts.append(f"{matches[text]['date'] or ''}{clock}" if text else None)
        lengths.append(length)
    cells = pa.chunked_array([pa.array(new_texts, pa.string()).take(indices)])
    return column.with_cells(cells), np.array(lengths, float)[indices]


def count_midnights(seconds: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For undated intervals: the days that have passed, where one continues from the row before."""
    ends = (seconds + lengths)[:-1]
    return np.append(0, np.cumsum((ends >= _DAY) & (ends - _DAY == seconds[1:])))
