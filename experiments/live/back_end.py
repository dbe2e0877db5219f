"""An HTTP back end on loopback for nginx_check.py. `GET /0.05` asks for 0.05 s of work.

It prints its port, and exits when its standard input closes.
"""

import argparse
import hashlib
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

MAX_WORK_SECONDS = 5.0
# hashlib releases the GIL for a block this long, so the kernel shares the core among threads.
BLOCK = bytes(65_536)


def burn_cpu(seconds: float) -> None:
    deadline = time.thread_time() + seconds
    while time.thread_time() < deadline:
        hashlib.sha256(BLOCK)


def handle_request(connection: socket.socket, do_work: Callable[[float], None]) -> None:
    with connection:
        path = connection.recv(4096).split()[1]
        do_work(min(float(path[1:]), MAX_WORK_SECONDS))
        connection.sendall(b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok")


def accept_requests(listener: socket.socket, slots: int, do_work: Callable[[float], None]) -> None:
    executor = ThreadPoolExecutor(slots)
    while True:
        executor.submit(handle_request, listener.accept()[0], do_work)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, required=True, help="worker threads, first come")
    parser.add_argument("--core", type=int, help="compute on this core, in place of sleeping")
    arguments = parser.parse_args()
    if arguments.core is not None:
        os.sched_setaffinity(0, {arguments.core})
        # nginx and the load generator share the core, and must not wait behind the work.
        os.nice(5)
    listener = socket.create_server(("127.0.0.1", 0), backlog=512)
    do_work = time.sleep if arguments.core is None else burn_cpu
    threading.Thread(
        target=accept_requests, args=(listener, arguments.slots, do_work), daemon=True
    ).start()
    print(listener.getsockname()[1], flush=True)
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    main()
