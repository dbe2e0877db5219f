"""Time qgym beside its peers, check that the answers agree, and print the table.

It needs the `peers` and `storm` extras, Linux, two cores and an otherwise idle machine.
"""

import argparse
import os
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

# Every side gets one core unless a benchmark asks for two.
os.environ["OMP_NUM_THREADS"] = "1"
# Start-up is timed with Python's own cache warm too.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import cold_start
import dispatching
import environments
import planning
import simulation
import solver

PARTS = {
    "simulation": simulation.against_peers,
    "cimba": simulation.against_cimba,
    "bare": simulation.against_bare_loops,
    "steps": environments.against_cartpole,
    "ppo": environments.share_of_ppo,
    "storm": solver.against_storm,
    "solver": solver.against_mdpsolver,
    "states": solver.as_states_grow,
    "cores": solver.on_two_cores,
    "largest": solver.largest,
    "grid": dispatching.four_servers,
    "python": dispatching.python_policies,
    "jobs": simulation.as_jobs_grow,
    "servers": simulation.as_servers_grow,
    "replicas": simulation.as_replicas_grow,
    "classes": simulation.as_classes_grow,
    "traces": simulation.traces,
    "counts": simulation.billion_requests,
    "plan": planning.two_weeks,
    "start": environments.start_up,
    "cold": cold_start.against_warm,
}
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
MARK = "<!-- benchmarks/run.py writes between these marks -->"
HEADER = "| work | qgym | peer | result | part |"
PACKAGES = (
    "numba",
    "gymnasium",
    "stable-baselines3",
    "cimba",
    "ciw",
    "simpy",
    "mdpsolver",
    "stormpy",
)


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((s.partition(": ")[2] for s in lines if "model name" in s), platform.machine())
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        # A run of some parts needs only their peers.
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    return f"{name}, {os.cpu_count()} cores; {', '.join(versions)}."


def write(part: str, rows: list[str]) -> None:
    """Replace one part's rows on the page. A row's last cell names its part."""
    before, table, after = PAGE.read_text().split(MARK)
    old = [line for line in table.splitlines() if line.startswith("|")][2:]
    order = {name: place for place, name in enumerate(PARTS)}

    def part_of(row: str) -> str:
        return row.split("|")[-2].strip()

    rows = [row for row in old if part_of(row) != part] + rows
    rows.sort(key=lambda row: order.get(part_of(row), len(order)))
    lines = [machine(), "", HEADER, "|---" * 5 + "|", *rows]
    PAGE.write_text(MARK.join([before, "\n\n" + "\n".join(lines) + "\n\n", after]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the amount of work")
    parser.add_argument(
        "--write", action="store_true", help="put the rows that are run in the docs"
    )
    arguments = parser.parse_args()
    if arguments.write and arguments.scale != 1:
        parser.error("--write needs --scale 1")
    # The page gets the figures. Our targets, and whether they are met, go to the terminal alone.
    print(machine(), "", HEADER + " target | met |", "|---" * 7 + "|", sep="\n")
    for part in arguments.only:
        rows = []
        for *cells, target, met in PARTS[part](arguments.scale):
            rows.append("| " + " | ".join([*cells, part]) + " |")
            print(f"{rows[-1]} {target} | {'yes' if met else '**no**'} |", flush=True)
        if arguments.write:
            write(part, rows)


if __name__ == "__main__":
    main()
