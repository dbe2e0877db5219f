"""Predict a real nginx from one access log, and compare with measurements of the other settings.

It needs Linux, two idle cores and nginx (apt-get install nginx-light), and takes about four
minutes. Everything listens on 127.0.0.1. The logs are kept, and --predict-only reuses them.
"""

import argparse
import asyncio
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

import qgym

HOST = "127.0.0.1"
TOLERANCE = 0.15
RUN_SECONDS, SMOKE_SECONDS = 50, 3
MAX_CONNECTIONS, TIMEOUT_SECONDS = 200, 30
SIZE_SIGMA = 0.75
NGINX_CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    log_format timed escape=json
        '{{"msec":"$msec","status":"$status","request_time":"$request_time",'
        '"upstream_addr":"$upstream_addr"}}';
    access_log access.json timed;
    upstream pool {{ {balancer} {servers} }}
    server {{ listen {host}:{port}; location / {{ proxy_pass http://pool; }} }}
}}
"""


class Setting(NamedTuple):
    policy: str
    servers: int


class Scenario(NamedTuple):
    """Every setting gets the same requests. The first one writes the log that qgym reads."""

    name: str
    cpu_bound: bool
    threads: int
    arrival_rate: float
    mean_work: float
    settings: tuple[Setting, ...]

    def get_log_path(self, directory: Path, setting: Setting) -> Path:
        return directory / f"{self.name}_{setting.policy}_{setting.servers}.json"


SCENARIOS = (
    Scenario(
        "four_slots",
        cpu_bound=False,
        threads=4,
        arrival_rate=102.0,
        mean_work=0.1,
        settings=tuple(Setting(policy, n) for n in (3, 4) for policy in ("rr", "least_conn")),
    ),
    # Each back end needs a core of its own, so two cores allow pools of two and of one.
    Scenario(
        "cpu_bound",
        cpu_bound=True,
        threads=MAX_CONNECTIONS,
        arrival_rate=24.0,
        mean_work=0.03,
        settings=(Setting("rr", 2), Setting("least_conn", 2), Setting("rr", 1)),
    ),
)


def start_back_end(stack: ExitStack, scenario: Scenario, index: int) -> int:
    """Start a back end that stops when `stack` closes, and return its port."""
    command = [sys.executable, str(Path(__file__).with_name("back_end.py"))]
    command += ["--slots", str(scenario.threads)]
    if scenario.cpu_bound:
        command += ["--core", str(sorted(os.sched_getaffinity(0))[index])]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    stack.enter_context(process)
    assert process.stdout is not None
    return int(process.stdout.readline())


@contextmanager
def run_service(nginx: str, scenario: Scenario, setting: Setting, log: Path) -> Iterator[int]:
    """Yield the port of an nginx with its back ends, and copy its access log to `log`."""
    with ExitStack() as stack:
        prefix = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ports = [start_back_end(stack, scenario, index) for index in range(setting.servers)]
        with socket.create_server((HOST, 0)) as reserved:
            port = reserved.getsockname()[1]
        config = NGINX_CONFIG.format(
            balancer="least_conn;" * (setting.policy == "least_conn"),
            servers=" ".join(f"server {HOST}:{each};" for each in ports),
            host=HOST,
            port=port,
        )
        (prefix / "nginx.conf").write_text(config)
        command = [nginx, "-p", str(prefix), "-c", "nginx.conf", "-e", "stderr"]
        process = stack.enter_context(subprocess.Popen(command))
        stack.callback(process.terminate)
        # nginx writes its pid file once it listens, so no request can reach another program.
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not (prefix / "nginx.pid").exists():
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"nginx did not start on {HOST}:{port}")
            time.sleep(0.05)
        yield port
        process.terminate()
        process.wait()
        shutil.copyfile(prefix / "access.json", log)


async def send_requests(ports: Sequence[int], times: np.ndarray, sizes: np.ndarray) -> float:
    """Send every request to every port on schedule. Returns the p99 of the sending delay."""
    connections, delays = asyncio.Semaphore(MAX_CONNECTIONS), []

    async def send_request(port: int, due: float, size: float) -> None:
        async with connections, asyncio.timeout(TIMEOUT_SECONDS):
            reader, writer = await asyncio.open_connection(HOST, port)
            delays.append(time.monotonic() - due)
            writer.write(f"GET /{size:.6f} HTTP/1.0\r\n\r\n".encode())
            response = await reader.read()
            writer.close()
        if not response.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"port {port} answered {response[:40]!r}")

    async with asyncio.TaskGroup() as tasks:
        for due, size in zip(time.monotonic() + times, sizes, strict=True):
            await asyncio.sleep(due - time.monotonic())
            for port in ports:
                tasks.create_task(send_request(port, due, size))
    return float(np.quantile(delays, 0.99))


def record_logs(nginx: str, scenario: Scenario, seconds: float, directory: Path) -> None:
    rng, count = np.random.default_rng(0), round(scenario.arrival_rate * seconds)
    times = np.sort(rng.uniform(0, seconds, count))
    sizes = scenario.mean_work * rng.lognormal(-(SIZE_SIGMA**2) / 2, SIZE_SIGMA, count)
    # Sleeping back ends do not compete for the cores, so their settings run at the same time.
    batches = [[each] for each in scenario.settings] if scenario.cpu_bound else [scenario.settings]
    for batch in batches:
        with ExitStack() as stack:
            ports = [
                stack.enter_context(
                    run_service(nginx, scenario, each, scenario.get_log_path(directory, each))
                )
                for each in batch
            ]
            delay = asyncio.run(send_requests(ports, times, sizes))
        print(f"{scenario.name}: {count:,} requests, p99 sending delay {1000 * delay:.1f} ms")


def compare_predictions(scenario: Scenario, directory: Path) -> list[str]:
    """Table rows. Each prediction uses the first setting's log, with no other option."""
    trace, rows = str(scenario.get_log_path(directory, scenario.settings[0])), []
    for setting in scenario.settings:
        lines = scenario.get_log_path(directory, setting).read_text().splitlines()
        measured = 1000 * np.array([float(json.loads(line)["request_time"]) for line in lines])
        env = {"name": "dispatch", "servers": setting.servers, "trace": trace}
        result = qgym.evaluate(env, setting.policy)
        is_logged = setting == scenario.settings[0]
        if is_logged:
            assert result.trace is not None
            print("", *result.trace["lines"], *result.trace["warnings"], sep="\n")
        error = 1000 * result.cost / measured.mean() - 1
        cells = [
            scenario.name,
            f"`{setting.policy}`, {setting.servers}" + " (logged)" * is_logged,
            f"{measured.mean():.0f} / {np.quantile(measured, 0.99):,.0f}",
            f"{1000 * result.cost:.0f} / {1000 * result.metrics['p99_sojourn']:,.0f}",
            f"{error:+.1%}",
            "yes" if abs(error) <= TOLERANCE else "no",
        ]
        rows.append(f"| {' | '.join(cells)} |")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help=f"{SMOKE_SECONDS} s for each run")
    parser.add_argument("--predict-only", action="store_true", help="reuse the kept logs")
    parser.add_argument("--out", type=Path, default=Path("runs/experiments"))
    arguments = parser.parse_args()
    directory = arguments.out / ("nginx_check_smoke" if arguments.smoke else "nginx_check")
    logs = [
        each.get_log_path(directory, setting) for each in SCENARIOS for setting in each.settings
    ]
    if arguments.predict_only:
        if missing := [str(log) for log in logs if not log.is_file()]:
            parser.error(f"--predict-only needs {', '.join(missing)}")
    else:
        nginx = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
        if nginx is None or len(os.sched_getaffinity(0)) < 2:
            parser.error("recording needs two cores and nginx (apt-get install nginx-light)")
        if not arguments.smoke and all(log.is_file() for log in logs):
            parser.error(f"{directory} holds a recording; use --predict-only or another --out")
        directory.mkdir(parents=True, exist_ok=True)
        seconds = SMOKE_SECONDS if arguments.smoke else RUN_SECONDS
        for scenario in SCENARIOS:
            record_logs(nginx, scenario, seconds, directory)
    table = [
        "| back ends | setting | measured mean / p99, ms | predicted | error of the mean "
        f"| within {TOLERANCE:.0%} |",
        "|---|---|---|---|---|---|",
        *(row for scenario in SCENARIOS for row in compare_predictions(scenario, directory)),
    ]
    print("", *table, sep="\n")
    (directory / "results.md").write_text("\n".join(table) + "\n")


if __name__ == "__main__":
    main()
