"""Launchers, set up so that jobs side by side use no more threads than there are cores."""

import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

from qgym.base.settings import checked, unknown
from qgym.config.invocation import Invocation
from qgym.config.overrides import merge_configs
from qgym.engine.simulate import available_cores
from qgym.runs.plugins import as_arguments, instantiated, require

# For each launcher: the module that it needs, and the extra that installs that.
_LAUNCHERS = {
    "joblib": ("hydra_plugins.hydra_joblib_launcher", ""),
    "ray": ("ray", "[ray]"),
    "submitit_local": ("hydra_plugins.hydra_submitit_launcher", "[slurm]"),
    "submitit_slurm": ("hydra_plugins.hydra_submitit_launcher", "[slurm]"),
}
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_WATCHER = "qgym-watcher"


def _leave_with(parent: int) -> None:
    """A worker whose sweep was killed would otherwise run on beside the resumed one."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _in_worker(work: Callable[[str], None], cwd: str, threads: int, driver: int, job: str) -> None:
    from threadpoolctl import threadpool_limits

    if os.getppid() == driver and all(t.name != _WATCHER for t in threading.enumerate()):
        threading.Thread(target=_leave_with, args=(driver,), name=_WATCHER, daemon=True).start()
    if os.getpid() != driver:
        # For the simulator, and for libraries that are yet to be loaded.
        os.environ.update(dict.fromkeys(_THREAD_LIMITS, str(threads)))
    with suppress(OSError):
        os.chdir(cwd)
    with threadpool_limits(threads), redirect_stdout(sys.stderr):
        work(job)


def _shares(name: str, options: dict[str, Any], jobs: int) -> tuple[dict[str, Any], int, int]:
    """The launcher's options, the threads of each job, and how many jobs to hand over at once."""
    cores, jobs = available_cores(), max(jobs, 1)
    if name == "joblib":
        workers = checked(options.get("n_jobs", -1), int, "hydra.launcher.n_jobs")
        if workers == 0:
            raise ValueError("hydra.launcher.n_jobs must not be 0")
        workers = min(jobs, workers if workers > 0 else max(1, cores + 1 + workers))
        return {"batch_size": "1", **options, "n_jobs": workers}, max(1, cores // workers), jobs
    if name == "ray":
        for key in options.keys() - {"ray"}:
            raise unknown("option of the ray launcher", key, ["ray"])
        init = {"address": os.environ.get("RAY_ADDRESS", "auto")}
        options = merge_configs({"ray": {"init": init, "remote": {"num_cpus": 1}}}, options, False)
        parts = options["ray"].values() if isinstance(options["ray"], dict) else [None]
        if len(parts) != 2 or not all(isinstance(part, dict) for part in parts):
            raise ValueError("hydra.launcher.ray takes the mappings init and remote")
        threads = checked(options["ray"]["remote"]["num_cpus"], float, "num_cpus")
        return options, max(1, int(threads)), jobs
    threads = max(1, checked(options.get("cpus_per_task") or 1, int, "cpus_per_task"))
    # The local executor starts all that it is given at the same time.
    return options, threads, max(1, cores // threads) if name == "submitit_local" else jobs


def make_launcher(
    invocation: Invocation, folder: Path, names: list[str], work: Callable[[str], None]
) -> Callable[[], None] | None:
    """A function that calls `work` with each name on the chosen launcher; None for `basic`."""
    name = invocation.launcher
    if name == "basic":
        if invocation.launcher_options:
            raise ValueError("hydra.launcher options need a launcher, as in hydra/launcher=joblib")
        return None
    if name not in _LAUNCHERS:
        raise unknown("launcher", name, ["basic", *_LAUNCHERS])
    require(f"hydra/launcher={name}", *_LAUNCHERS[name])
    options, threads, at_once = _shares(name, invocation.launcher_options, len(names))
    task = partial(_in_worker, work, os.getcwd(), threads, os.getpid())
    if name == "ray":
        return partial(_launch_on_ray, task, names, **options["ray"])
    launcher = instantiated("launcher", name, options, folder, partial(_by_name, task))

    def launch() -> None:
        for first in range(0, len(names), at_once):
            batch = [as_arguments({"name": job}) for job in names[first : first + at_once]]
            for returned in launcher.launch(batch, first):
                # This raises what the job raised.
                _ = returned.return_value

    return launch


def _by_name(task: Callable[[str], None], config: Any) -> None:
    task(config.name)


def _launch_on_ray(
    task: Callable[[str], None], names: list[str], init: dict[str, Any], remote: dict[str, Any]
) -> None:
    """With the options of Hydra's Ray plugin, whose pin of cloudpickle joblib no longer admits."""
    import ray

    try:
        if not ray.is_initialized():
            ray.init(**init)
    except ConnectionError:
        raise ValueError(
            "no Ray cluster answers; start one with `ray start --head`, or give "
            "hydra.launcher.ray.init.address"
        ) from None

    def job(name: str) -> None:
        task(name)

    on_cluster = ray.remote(**remote)(job)
    ray.get([on_cluster.remote(name) for name in names])
