"""The kind of job that each command runs."""

from qgym.config.invocation import Job
from qgym.config.keys import Output
from qgym.runs.jobs import Task


def make_task(command: str, job: Job, output: Output) -> Task:
    if command != "plan":
        return Task(command, job, output)
    # The other commands need not wait for these modules to load.
    from qgym.runs.planning import PlanTask

    return PlanTask(command, job, output)
