"""A table for the terminal, Markdown, LaTeX and HTML. Users' text stays text in each."""

import html
import json
import math
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

# pdfLaTeX stops at these unless they are written as mathematics.
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_MATHS = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)),
    **{"±": "pm", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty"},
}
_LATEX = {
    **{sign: f"$\\{name}$" for sign, name in _MATHS.items()},
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\N{MINUS SIGN}": "$-$"},
    # After a line break these would be read as its argument.
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
}
_NARROWEST = 12


@dataclass
class Table:
    """Cells are finished text. The columns named in `words` are set left, the others right."""

    title: str
    header: list[str]
    rows: list[list[str]]
    words: tuple[str, ...] = ("policy",)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        kept = [i for i in range(len(self.header)) if any(row[i] for row in self.rows)]
        self.header = [printable(self.header[i]) for i in kept]
        self.rows = [[printable(row[i]) for i in kept] for row in self.rows]
        self.title, self.notes = printable(self.title), list(map(printable, self.notes))

    @property
    def left(self) -> list[bool]:
        return [name in self.words for name in self.header]

    def show(self) -> None:
        print(self.text(styled=True), end="\n\n")

    def text(self, styled: bool = False) -> str:
        """The table as standard output can print it. `styled` suits it to a terminal, if any."""
        from rich import box, console, table

        plain: dict[str, Any] = {} if styled else {"force_terminal": False, "force_jupyter": False}
        out = console.Console(markup=False, highlight=False, emoji=False, **plain)
        shown = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        needed = 0
        for name, left, *cells in zip(self.header, self.left, *self.rows, strict=True):
            # Only long words wrap. A number that was cut or broken would be misread.
            width = max(map(len, [name, *cells]))
            wraps = left and width > _NARROWEST and name not in ("policy", "name", "metric")
            justify: Any = "left" if left else "right"
            shown.add_column(name, justify=justify, no_wrap=not wraps, overflow="fold")
            needed += 3 + (_NARROWEST if wraps else width)
        for row in self.rows:
            shown.add_row(*row)
        # In a file or a pipe, a row is one line however long.
        out.width = max(out.width, needed - 3) if out.is_terminal else 100_000
        with out.capture() as captured:
            out.print(self.title, style="bold", soft_wrap=True)
            out.print(shown)
            for note in self.notes:
                out.print(note, style="dim", soft_wrap=True)
        text = "\n".join(line.rstrip() for line in captured.get().splitlines())
        return text.encode(out.encoding, "replace").decode(out.encoding)

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"([\\`*_\[\]<>|&#$~!])", r"\\\1", text)

        rule = [":--" if left else "--:" for left in self.left]
        lines = [map(escaped, self.header), rule, *(map(escaped, row) for row in self.rows)]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([f"### {escaped(self.title)}", body, *map(escaped, self.notes)]) + "\n"

    def latex(self) -> str:
        def escaped(text: str) -> str:
            return "".join(_LATEX.get(sign, sign) for sign in text)

        def heading(text: str, left: bool) -> str:
            lines = textwrap.wrap(text, _NARROWEST, break_long_words=False, break_on_hyphens=False)
            stack = r"\\".join(map(escaped, lines))
            return rf"\shortstack[{'l' if left else 'r'}]{{{stack}}}" if lines[1:] else stack

        cells = [map(heading, self.header, self.left), *(map(escaped, row) for row in self.rows)]
        head, *body = (" & ".join(row) + r" \\" for row in cells)
        columns = "".join("l" if left else "r" for left in self.left)
        caption = escaped(" ".join([f"{self.title}.", *self.notes]))
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            kinds = (' class="word"' if left else "" for left in self.left)
            pairs = zip(kinds, map(html.escape, cells), strict=True)
            return (
                "<tr>" + "".join(f"<{tag}{kind}>{cell}</{tag}>" for kind, cell in pairs) + "</tr>"
            )

        body = "\n".join(line("td", row) for row in self.rows)
        notes = "".join(f'<p class="note">{html.escape(note)}</p>' for note in self.notes)
        return (
            f'<div class="scroll"><table><caption>{html.escape(self.title)}</caption>\n'
            f"<thead>{line('th', self.header)}</thead><tbody>\n{body}\n</tbody></table></div>"
        ) + notes


def printable(text: str) -> str:
    """Without the control characters that break a row or steer a terminal."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def number(value: float | None, half_width: float | None = None, sign: str = "") -> str:
    """Six digits, or with an interval as many as its first two digits warrant."""
    if value is None:
        return ""
    if not half_width or not 0 < half_width < math.inf:
        return f"{value:{sign}.6g}"
    places = 1 - math.floor(math.log10(half_width))
    if places > 8 or abs(value) >= 1e9:
        return f"{value:{sign}.6g} ± {half_width:.2g}"
    return f"{value:{sign}.{max(places, 0)}f} ± {half_width:.{max(places, 0)}f}"


def as_text(value: Any) -> str:
    """A config value as it would be typed."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{as_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(as_text, value)) + "]"
    if isinstance(value, float):
        return f"{value:.12g}"
    return json.dumps(value) if value is None or isinstance(value, bool) else str(value)


def settings_text(values: dict[str, Any]) -> str:
    shown = {key: value for key, value in values.items() if value is not None}
    rounded = {k: f"{v:.6g}" if isinstance(v, float) else as_text(v) for k, v in shown.items()}
    return " ".join(f"{key}={value}" for key, value in rounded.items())
