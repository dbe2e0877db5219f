"""Each job's sojourn, kept when a replay is broken down by time and by group.

A system takes part by having `job_log=NO_LOG` among its constants, and by calling these functions.
They do nothing while the log is empty, as it is in every other run. A log has an entry for each
job in order of arrival, and after those one for each queue. A job that is lost has its
time in the system with a minus sign.

If the last entry is -k, the log is a sample: it has an entry for every k-th job. Jobs that others
may overtake are then not logged.

A system whose replicas come and go also has `pool_times` and `pool_log`. For each of those times it
writes the replica time that has been paid for until then, and ends its step with WAITING.
"""

import copy

import numpy as np

from qgym.base.compiler import compiled
from qgym.engine.system import System

NO_LOG = np.zeros(0)


def with_logs(system: System, **logs: np.ndarray) -> System:
    """A copy of the system that has these arrays among its constants."""
    logging_system = copy.copy(system)
    vars(logging_system)["constants"] = system.constants._replace(**logs)
    return logging_system


@compiled
def log_sojourn(log: np.ndarray, job: int, sojourn: float) -> None:
    """For a job whose sojourn is known when it arrives."""
    if len(log):
        stride = max(-int(log[len(log) - 1]), 1)
        if job % stride == 0:
            log[job // stride] = sojourn


@compiled
def log_joining(log: np.ndarray, job: int, queue: int, ahead: int) -> None:
    """For a job that others may overtake. It takes its place behind `ahead` jobs.

    A queue's entry names its first job, and until a job leaves, its own entry names the next.
    """
    if len(log) and log[len(log) - 1] >= 0:
        before = len(log) - 1 - queue
        for _ in range(ahead):
            before = int(log[before])
        log[job], log[before] = log[before], job


@compiled
def log_leaving(log: np.ndarray, queue: int, sojourn: float) -> None:
    """The first job of a queue leaves."""
    if len(log) and log[len(log) - 1] >= 0:
        job = int(log[len(log) - 1 - queue])
        log[len(log) - 1 - queue], log[job] = log[job], sojourn
