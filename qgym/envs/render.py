"""The observation as a bar for each entry, in text or as a picture."""

import numpy as np

from qgym.engine.system import System

_MOST_BARS = 24
_WIDTH, _ROW, _LABELS = 480, 20, 200


def render(system: System, obs: np.ndarray, mode: str) -> str | np.ndarray:
    bars = [(v.name, float(x)) for v, x in zip(system.observed[:_MOST_BARS], obs, strict=False)]
    longest = max(10.0, *(abs(value) for _, value in bars))
    if mode == "ansi":
        width = max(len(name) for name, _ in bars)
        lines = [f"{n:<{width}} {x:8.4g} {'#' * round(40 * abs(x) / longest)}" for n, x in bars]
        if len(obs) > len(bars):
            lines.append(f"... and {len(obs) - len(bars)} more")
        return "\n".join(line.rstrip() for line in lines) + "\n"

    from PIL import Image, ImageDraw

    image = Image.new("RGB", (_WIDTH, _ROW * (len(bars) + 1)), "white")
    pen = ImageDraw.Draw(image)
    for row, (name, value) in enumerate(bars):
        top = _ROW * row + _ROW // 2
        pen.text((8, top + 3), name, fill="black")
        pen.text((_LABELS - 50, top + 3), f"{value:.4g}", fill="black")
        length = (_WIDTH - _LABELS - 8) * abs(value) / longest
        pen.rectangle((_LABELS, top + 2, _LABELS + length, top + _ROW - 2), fill=(0, 114, 178))
    return np.array(image)
