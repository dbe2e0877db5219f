"""What every benchmark shares."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    result: str
    target: str
    met: bool


def fastest(*works: Callable[[], Any], repeats: int = 3) -> list[tuple[float, Any]]:
    """The least time and the answer of each. They take turns, so a slow spell hits all alike."""
    best: list[tuple[float, Any]] = [(float("inf"), None)] * len(works)
    for _ in range(repeats):
        for i, work in enumerate(works):
            began = time.perf_counter()
            answer = work()
            best[i] = min(best[i][0], time.perf_counter() - began), answer
    return best


def agree(what: str, ours: float, theirs: float, within: float) -> None:
    if not abs(ours - theirs) <= within:
        raise SystemExit(f"{what}: the answers differ: {ours} against {theirs} (+- {within})")


def faster(work: str, ours: float, peer: str, theirs: float, target: float, unit: str) -> Row:
    """A row for two rates."""
    ratio = ours / theirs
    shown = f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.2f}x"
    ours_text, peer_text = f"{rate(ours)} {unit}", f"{peer}: {rate(theirs)}"
    return Row(work, ours_text, peer_text, shown, f"{target:,g}x", ratio >= target)


def rate(value: float) -> str:
    return f"{value / 1e6:.3g} M" if value >= 1e6 else f"{value / 1e3:.3g} k"


def in_fresh_process(function: Callable[..., Any], *arguments: Any, timeout: float = 900) -> Any:
    """The function's JSON answer and the peak memory in GB, from a process of its own."""
    program = (
        f"import json, sys, timing, {function.__module__} as module\n"
        f"answer = module.{function.__name__}(*json.loads(sys.argv[1]))\n"
        "print(json.dumps([answer, timing.peak_memory()]))"
    )
    command = [sys.executable, "-c", program, json.dumps(arguments)]
    output = subprocess.check_output(command, cwd=Path(__file__).parent, timeout=timeout)
    return json.loads(output.splitlines()[-1])


def peak_memory() -> float:
    """In GB, on Linux. Unlike getrusage, this does not inherit the parent's peak."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
