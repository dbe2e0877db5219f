"""Commands with an empty compile cache, beside the same commands with a full one."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from timing import Row, agree, fastest


def costs(words: str, cores: int, folder: str) -> list[float]:
    """Each row's cost, with Numba's default settings and the cache in `folder`."""
    variables = {name: x for name, x in os.environ.items() if not name.startswith("NUMBA_")}
    variables |= {"QGYM_CACHE": folder, "OMP_NUM_THREADS": str(cores)}
    command = [sys.executable, "-m", "qgym", *words.split(), "format=json"]
    done = subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
    return [row["cost"] or 0.0 for row in json.loads(done.stdout)["results"]]


def against_warm(scale: float) -> Iterator[Row]:
    for words, cores, most_seconds, most_ratio in [
        ("compare env=dispatch", 2, 10, 4),
        ("compare env=dispatch", 1, 10, 4),
        ("compare experiment=main", 2, 25, 0),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            run = partial(costs, words, cores, folder)
            (cold, first), (warm, second) = fastest(run, run, repeats=1)
        for ours, theirs in zip(first, second, strict=True):
            agree(f"`qgym {words}`, cold and warm", ours, theirs, 0)
        work = f"`qgym {words}` with an empty cache, {'two cores' if cores == 2 else 'one core'}"
        target = f"{most_seconds} s" + f", or {most_ratio} times" * bool(most_ratio)
        met = cold <= max(most_seconds, most_ratio * warm)
        ratio = f"{cold / warm:.1f} times as long"
        yield Row(work, f"{cold:.1f} s", f"a full cache: {warm:.1f} s", ratio, target, met)
