"""Run every study in this folder, and say which ones failed."""

import argparse
import runpy
import sys
import time
import traceback
import warnings
from pathlib import Path

HERE = Path(__file__).resolve()
STUDIES = sorted(p.stem for p in HERE.parent.glob("[a-z]*.py") if p != HERE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="seconds for each, roughly")
    parser.add_argument("--out", default="runs/experiments")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES, metavar="STUDY")
    arguments = parser.parse_args()
    failed = []
    # In one process, the studies share their imports and compiled code.
    for name in arguments.only:
        script, began = str(HERE.with_name(f"{name}.py")), time.perf_counter()
        sys.argv = [script, "--out", arguments.out] + ["--quick"] * arguments.quick
        try:
            with warnings.catch_warnings():
                runpy.run_path(script, run_name="__main__")
        except SystemExit as stop:
            failed += [name] * bool(stop.code)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"{name}: {time.perf_counter() - began:.1f} s", file=sys.stderr)
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
