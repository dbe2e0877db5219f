"""The lines that say what was read from a trace."""

from qgym.base.table import printable, settings_text
from qgym.storage.run_folder import Document

# A sweep may have thousands of loads. Each job's own folder has its lines.
_MOST_LINES = 40


def reading_lines(documents: list[Document]) -> list[str]:
    """Each line once. One that holds for only some jobs of a sweep names the first of them."""
    read = [document for document in documents if "trace" in document]
    holders: dict[str, list[Document]] = {}
    for document in read:
        warnings = [f"Warning: {warning}." for warning in document["trace"]["warnings"]]
        for line in dict.fromkeys([*document["trace"]["lines"], *warnings]):
            holders.setdefault(line, []).append(document)
    lines = []
    for line in sorted(holders, key=lambda line: line.startswith("Warning")):
        first, *others = holders[line]
        jobs = (
            f" [{settings_text(first.get('point', {}))}{f' and {len(others)} more' * bool(others)}]"
        )
        lines.append(printable(line + jobs * (len(holders[line]) < len(read))))
    if (more := len(lines) - _MOST_LINES) > 0:
        half = _MOST_LINES // 2
        lines[half:-half] = [f"{more} more lines are in the jobs' results.json."]
    return lines
