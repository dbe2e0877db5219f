"""The environments behind the ids of the suites' tasks."""

from typing import Any

from qgym.envs.env import QueueEnv
from qgym.envs.vector import QueueVectorEnv
from qgym.systems import env_id, make_system
from qgym.systems.suites import load_task


def task_arguments(name: str, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A task's system, and its environment's keywords with the given ones laid over them."""
    task = load_task(name)
    system = make_system(task.env)
    parameters = {key: value for key, value in keywords.items() if key in task.env}
    if parameters and make_system(task.env, **parameters) != system:
        changed = [key for key, value in parameters.items() if value != task.env[key]]
        raise ValueError(
            f"the task '{task.name}' has fixed parameters, since its reference cost and scales "
            f"hold only for those; to change {', '.join(changed)}, make {env_id(task.env['name'])}"
        )
    others = {key: value for key, value in keywords.items() if key not in parameters}
    return system, {**task.keywords, **others}


class TaskEnv(QueueEnv):
    def __init__(self, task: str, **keywords: Any) -> None:
        system, keywords = task_arguments(task, keywords)
        super().__init__(system, **keywords)


class TaskVectorEnv(QueueVectorEnv):
    def __init__(self, task: str, **keywords: Any) -> None:
        system, keywords = task_arguments(task, keywords)
        super().__init__(system, **keywords)
