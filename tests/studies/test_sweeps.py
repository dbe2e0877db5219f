import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

from qgym.runs import launchers
from qgym.storage.run_folder import load_results

GRID = "compare -m env.load=0.4,0.6 policies=[optimal,jsq,random] method=simulate jobs=1e5 seed=5"
MOODY = "compare -m env.load=0.3,0.4,0.5 policies=[jsq,mine.py:Moody] plot=false"
# Ray's head asks the clouds' metadata servers where it is, even with usage statistics off, unless
# it finds a cluster file at home. It also looks for a route to 8.8.8.8 unless clusters are off.
RAY_SETTINGS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
RAY_HEAD = """
import sys, ray
context = ray.init(
    "local", num_cpus=2, num_gpus=0, include_dashboard=False, object_store_memory=80_000_000,
    _node_ip_address="127.0.0.1", _temp_dir=sys.argv[1], log_to_driver=False,
)
print(context.address_info["gcs_address"], flush=True)
sys.stdin.read()
ray.shutdown()
"""


def needs(module):
    return pytest.mark.skipif(find_spec(module) is None, reason=f"{module} is not installed")


def assert_same(one, other):
    frames = [load_results(folder).drop(columns="seconds") for folder in (one, other)]
    assert len(frames[0]) == 6
    assert_frame_equal(*frames, check_exact=True)


@pytest.fixture
def ray_cluster(monkeypatch):
    from qgym.base.files import cache_folder

    # Ray's sockets need a short path.
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
        for key, value in {**RAY_SETTINGS, "QGYM_CACHE": str(cache_folder()), "HOME": home}.items():
            monkeypatch.setenv(key, value)
        command = [sys.executable, "-c", RAY_HEAD, home]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # Leaving the block closes the head's input, upon which it shuts the cluster down.
        with subprocess.Popen(command, **pipes) as head:
            address = head.stdout.readline().strip()
            assert address.startswith("127.0.0.1:")
            yield address
            head.communicate(timeout=120)


@pytest.mark.parametrize(
    "launcher",
    [
        "joblib hydra.launcher.n_jobs=2",
        pytest.param("submitit_local", marks=needs("hydra_plugins.hydra_submitit_launcher")),
        pytest.param("ray", marks=needs("ray")),
    ],
)
def test_every_launcher_gives_the_numbers_of_a_serial_run(shell, request, launcher):
    if launcher == "ray":
        launcher += f" hydra.launcher.ray.init.address={request.getfixturevalue('ray_cluster')}"
    serial = shell.json(f"{GRID} out=serial plot=false")
    code, out, err = shell.finish(
        f"{GRID} out=b plot=false resume=false format=json hydra/launcher={launcher}"
    )
    assert code == 0, err
    assert json.loads(out)["jobs"] == serial["jobs"]
    assert_same("serial", "b")


def test_a_job_is_the_single_run_at_its_point(shell):
    swept = shell.json(f"{GRID} out=a")["results"][3:]
    single = shell.json(GRID.replace("-m", "").replace("0.4,", "") + " out=null")["results"]
    assert [row["cost"] for row in swept] == [row["cost"] for row in single]
    assert {row["point"]["env.load"] for row in swept} == {0.6}
    assert Path("a/results.png").exists()


def test_policies_and_seeds_can_be_swept(shell):
    code, out, _ = shell(
        "evaluate -m env.load=0.5 policy=jsq,sed seed=1,2 method=simulate jobs=1e5 out=a"
    )
    assert code == 0 and out.splitlines()[1].split() == ["seed", "jsq", "sed"]
    frame = load_results("a")
    assert frame[["policy", "seed"]].values.tolist() == [
        ["jsq", 1],
        ["jsq", 2],
        ["sed", 1],
        ["sed", 2],
    ]
    assert frame["cost"].nunique() == 4


def test_swept_policies_of_one_name_stay_apart(shell):
    policies = "policy={name:jsq,ties:first},{name:jsq,ties:last}"
    out = shell(f"evaluate -m env.load=0.5 {policies} out=a plot=false").out
    shown = [float(line.split()[-1]) for line in out.splitlines() if line.startswith("{")]
    assert shown == pytest.approx(load_results("a")["cost"].tolist(), rel=1e-5)
    assert len(set(shown)) == 2


@pytest.mark.parametrize("launcher", ["basic", "joblib hydra.launcher.n_jobs=2"])
def test_a_killed_sweep_resumes_without_repeating_finished_jobs(shell, launcher):
    Path("stall").write_text("0.5")
    process = shell.start(f"{MOODY} out=a hydra/launcher={launcher}")
    shell.wait_for("stalled")
    process.kill()
    # The pipes close only once the workers have left too.
    process.communicate(timeout=120)
    stored = [json.loads(path.read_text()) for path in sorted(Path("a").glob("*/results.json"))]
    finished = [run["point"]["env.load"] for run in stored if run["status"] == "complete"]
    assert finished and 0.5 not in finished
    for path in [Path("stall"), *Path().glob("worked-*")]:
        path.unlink()
    assert shell.json(f"{MOODY} out=a")["status"] == "complete"
    assert not any(Path(f"worked-{load}").exists() for load in finished)
    shell.json(f"{MOODY} out=whole")
    assert_same("a", "whole")


def test_one_failed_job_does_not_lose_the_others(shell):
    Path("crash").write_text("0.3")
    code, out, err = shell(f"{MOODY} out=a format=json")
    assert code == 1 and "job env.load=0.3 failed: RuntimeError: out of sorts" in err
    assert [job["status"] for job in json.loads(out)["jobs"]] == ["failed", "complete", "complete"]
    assert load_results("a")["cost"].isna().tolist() == [False, True] + [False] * 4
    Path("crash").unlink()
    assert all("error" not in job for job in shell.json(f"{MOODY} out=a")["jobs"])


def test_an_unstable_corner_is_left_out_and_named(shell):
    code, out, err = shell("evaluate -m policy=jsq env.arrival_rate=2,5 out=a plot=false")
    assert code == 2 and "env.arrival_rate=5 failed: unstable parameters" in err and "jsq" in out
    assert load_results("a")["env.arrival_rate"].tolist() == [2]
    shell.json("evaluate -m policy=jsq env.arrival_rate=1,2 out=a plot=false")


def test_a_sweep_may_grow_but_not_change(shell):
    line = "evaluate -m policy=jsq out=a plot=false"
    (first,) = shell.json(f"{line} env.load=choice(0.4)")["results"]
    assert shell.json(f"{line} env.load=0.3,0.4")["results"][1] == first
    assert "holds another sweep" in shell.refusal(f"{line} env.load=0.4,0.5")
    assert "seed was 0, and is 1" in shell.refusal(f"{line} env.load=0.3,0.4 seed=1")


def test_odd_values_get_safe_and_distinct_folders(shell):
    values = "policy.label=\"'../x','A','a',[1],[2]\""
    document = shell.json(f"evaluate -m env.load=0.4 policy=jsq {values} out=a plot=false")
    assert len({path.name.lower() for path in Path("a").iterdir() if path.is_dir()}) == 5
    assert document["results"][0]["policy"] == "../x"


SEEDS = "evaluate -m policy=jsq env.load=0.4 plot=false seed=1,2"


@pytest.mark.parametrize(
    ("line", "folders"),
    [
        ("'out=o/${seed}'", ["1", "2"]),
        ("'hydra.sweep.dir=o/s${seed}/x'", ["s1/x", "s2/x"]),
        ("out=o 'hydra.sweep.subdir=${hydra.job.num}'", ["0", "1"]),
        (
            "out=o 'hydra.sweep.subdir=${hydra:runtime.choices.env}/${seed}'",
            ["routing/1", "routing/2"],
        ),
        ("out=o hydra.sweep.subdir=same", ["same/seed=1", "same/seed=2"]),
        (
            "out=o 'hydra.sweep.subdir=${hydra.job.override_dirname}' "
            "hydra.job.config.override_dirname.exclude_keys=[out,plot,format]",
            ["env.load=0.4,policy=jsq,seed=1", "env.load=0.4,policy=jsq,seed=2"],
        ),
    ],
)
def test_each_job_goes_where_it_is_told(shell, line, folders):
    first = shell.json(f"{SEEDS} {line}")
    assert [load_results(f"o/{name}")["seed"].item() for name in folders] == [1, 2]
    assert load_results("o")["seed"].tolist() == [1, 2]
    assert shell.json(f"{SEEDS} {line}") == first


@pytest.mark.parametrize("launcher", ["basic", "joblib hydra.launcher.n_jobs=1"])
def test_jobs_among_other_files_leave_nothing_beside_them(shell, launcher):
    code, _, err = shell(f"{SEEDS} 'out=run-${{seed}}' hydra/launcher={launcher}")
    assert code == 0 and "run-1 to run-2" in err
    assert sorted(path.name for path in Path().iterdir()) == ["mine.py", "run-1", "run-2"]
    assert load_results("run-2")["seed"].item() == 2


def test_the_time_is_the_same_for_all_jobs_and_an_older_sweep_stays_where_it_is(shell):
    shell.json(f"{SEEDS} 'out=o/${{now:%f}}'")
    (folder,) = Path("o").iterdir()
    jobs = shell.json(f"{SEEDS},3 out={folder} 'hydra.sweep.subdir=${{seed}}'")["jobs"]
    assert [job["folder"] for job in jobs] == ["seed=1", "seed=2", "3"]


@pytest.mark.parametrize(
    ("name", "options", "jobs", "threads", "together"),
    [
        ("joblib", {}, 100, 1, 8),
        ("joblib", {}, 2, 4, 2),
        ("joblib", {"n_jobs": 3}, 100, 2, 3),
        ("joblib", {"n_jobs": -2}, 100, 1, 7),
        ("submitit_local", {"cpus_per_task": 3}, 100, 3, 2),
    ],
)
def test_workers_share_the_cores(monkeypatch, name, options, jobs, threads, together):
    monkeypatch.setattr(launchers, "available_cores", lambda: 8)
    options, each, batch = launchers._shares(name, options, jobs)
    assert (each, options.get("n_jobs", batch)) == (threads, together)


def test_a_worker_is_held_to_its_share(shell):
    line = "evaluate -m env.load=0.3,0.4 policy=mine.py:Moody plot=false hydra/launcher=joblib"
    cores = os.cpu_count()
    outcome = shell.finish(
        f"{line} hydra.launcher.n_jobs=2", env={**os.environ, "OMP_NUM_THREADS": str(cores)}
    )
    assert outcome.code == 0, outcome.err
    pid, threads = map(int, Path("worked-0.3").read_text().split())
    assert pid != shell.processes[-1].pid and threads <= max(1, cores // 2)
