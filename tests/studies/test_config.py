import codecs
from pathlib import Path

import hydra
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from qgym.base.files import shipped
from qgym.base.limits import MAX_NESTING
from qgym.config.command_line import read_invocation
from qgym.config.files import as_yaml, read_yaml
from qgym.config.library import ConfigLibrary

pytestmark = pytest.mark.usefixtures("shell")


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def resolved(line, command="compare", **options):
    (job,) = read_invocation(command, line.split(), **options).jobs
    return job.config


@pytest.fixture
def own():
    write("own/env/shop.yaml", "name: dispatch\nsizes: {name: erlang, phases: 3}\ntrace: null\n")
    return {"config_directories": ["own"]}


@pytest.mark.parametrize(
    ("line", "sizes"),
    [
        ("env.sizes=lognormal", "lognormal"),
        ("env.sizes.phases=5", {"name": "erlang", "phases": 5}),
        ("env.sizes.name=erlang", {"name": "erlang", "phases": 3}),
        ("env.sizes.name=gamma env.sizes.scv=4", {"name": "gamma", "scv": 4}),
        ("env.sizes.scv=4 env.sizes.name=gamma", {"name": "gamma", "scv": 4}),
        ("env.sizes.scv=4 env.sizes=gamma", {"name": "gamma", "scv": 4}),
        ("env.sizes={name:pareto,shape:2}", {"name": "pareto", "shape": 2}),
        ("env.sizes={mean:1,scv:4}", {"mean": 1, "scv": 4}),
        ("+env.sizes.mean=2 ~env.sizes.phases", {"name": "erlang", "mean": 2}),
    ],
)
def test_nested_values(own, line, sizes):
    assert resolved(f"{line} env=shop", **own)["env"]["sizes"] == sizes


def test_a_null_becomes_a_mapping_and_paths_become_absolute(own):
    write("x.csv", "")
    trace = resolved("env=shop env.trace.path=x.csv env.trace.size=x.csv", **own)["env"]["trace"]
    assert trace == {"path": str(Path("x.csv").absolute()), "size": "x.csv"}
    assert resolved("env=shop env.trace=x.csv env.trace.size=x.csv", **own)["env"]["trace"] == trace


@pytest.mark.parametrize(
    "line",
    [
        "env=routing env.load=0.5",
        "env.name=routing env.load=5e-1",
        "env={name:routing,load:0.5}",
        "env=qgym/Routing-v0 env.load=0.9 env.load=0.5",
    ],
)
def test_spellings_of_an_env(line):
    assert resolved(line)["env"] == read_yaml(shipped("configs") / "env/routing.yaml") | {
        "load": 0.5
    }


def test_an_item_of_a_list():
    assert resolved("env.service_rates.1=2")["env"]["service_rates"] == [3, 2]
    with pytest.raises(ValueError, match="not an index of a list of 2"):
        resolved("env.service_rates.2=2")


@pytest.mark.parametrize("number", ["1e6", "1E+6", "1.0e6", "1_000_000", "1000000"])
def test_spellings_of_a_number(number):
    write("e.yaml", f"jobs: {number}")
    for line in (f"jobs={number}", "jobs=5 experiment=e.yaml", "experiment=e.yaml"):
        jobs = resolved(line)["jobs"]
        assert (jobs, type(jobs)) == (5 if line.startswith("jobs=5") else 10**6, int)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *((b"", name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_encodings_and_line_ends(mark, encoding):
    Path("e.yaml").write_bytes(mark + "seed: 4\r\npolicies:\r\n  Hyytiä: jsq\r\n".encode(encoding))
    config = resolved("experiment=e.yaml")
    assert (config["seed"], config["policies"]) == (4, [{"name": "jsq", "label": "Hyytiä"}])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-32", "utf-16-le", "utf-16-be"])
def test_other_encodings_are_refused_with_the_remedy(shell, encoding):
    Path("e.yaml").write_bytes("policies:\n  Hyytiä: jsq\n".encode(encoding))
    assert "save the file as UTF-8" in shell.refusal("compare experiment=e.yaml")


def test_defaults_lists_that_multiply_are_refused(shell):
    for level in range(12):
        entries = [f"{{/part@{key}: n{level + 1}}}" for key in "abc"]
        write(f"own/part/n{level}.yaml", f"defaults: [{', '.join(entries)}]")
    write("own/part/n12.yaml", "size: 1")
    assert "over 200 files" in shell.refusal("compare -cd own part=n0")


def test_the_jobs_of_a_sweep_share_compositions(shell, monkeypatch):
    calls = []
    monkeypatch.setattr(hydra, "compose", lambda *a, **k: calls.append(a) or compose(*a, **k))
    arguments = ["policy=jsq,sed", "seed=range(100)"]
    assert len(read_invocation("evaluate", arguments, multirun=True).jobs) == 200
    # One to find the launcher, and one for each policy.
    assert len(calls) == 3


def test_a_long_list_is_merged_like_a_short_one():
    samples = [index / 7 for index in range(1, 500)]
    write("long.yaml", f"name: dispatch\nsizes: {{name: empirical, samples: {samples}}}")
    write("short.yaml", "defaults: [long]\nsizes: {samples: [1, 2]}")
    assert resolved("env=long.yaml env.sizes.samples.0=9")["env"]["sizes"]["samples"] == [
        9,
        *samples[1:],
    ]
    assert resolved("env=short.yaml")["env"]["sizes"] == {"name": "empirical", "samples": [1, 2]}


def test_text_that_looks_like_a_number_survives_being_written():
    config = {"a": "1e6", "b": 1e-7, "c": "null", "d": "2024-01-01", "e": [[1], [1]], "f": "no"}
    write("c.yaml", as_yaml(config))
    assert read_yaml(Path("c.yaml")) == config


def bomb(first, reference):
    lines = [f"k{i}: &k{i} [{', '.join([reference.format(i - 1)] * 9)}]" for i in range(1, 12)]
    return "solver:\n  " + "\n  ".join([first, *lines])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (bomb("k0: &k0 1", "*k{}"), "counting aliases"),
        (bomb("k0: 1", "'${{solver.k{}}}'"), "interpolations"),
        ("solver: &a [*a]", "undefined or recursive"),
        ("solver: " + "[" * 20 + "]" * 20, f"more than {MAX_NESTING} deep"),
        ("solver: " + "[" * 100_000, "nest"),
        ("k0: &k0 1\n" + "".join(f"k{i + 1}: &k{i + 1} [*k{i}]\n" for i in range(30)), "deep"),
        ("defaults: [e2]", "circular"),
        ("seed: !!python/object/apply:os.mkdir [ran]", "line 1"),
        ("seed: !!binary aGk=", "line 1"),
        ("seed: 1\nseed: 2", "line 2: found duplicate key seed"),
        ("seed: [1\njobs: 2", "line 2"),
        ("seed: \x01", "cannot read"),
        ("env:\n\tload: 0.5", "plain spaces"),
        ("env:\n  load:\xa00.5\n  name: routing", "plain spaces"),
        ("- 1", "a config is a mapping"),
        ("time,size\n1,2", "a config is a mapping"),
        ("out: ${", "invalid interpolation in 'out'"),
        ("sead: 1", "did you mean 'seed'"),
        ("seed: ${absent}", "cannot resolve"),
        ("seed: ${seed}", "cannot resolve"),
        ("defaults: [{evn: routing}]", "did you mean 'env'"),
        ("hydra: {sweeper: {params: {sead: '1,2'}}}", "did you mean 'seed'"),
        ("hydra: {sweeper: {param: {seed: '1,2'}}}", "did you mean 'params'"),
        ("hydra: {sweeper: {params: {experiment: 'main,routing_load'}}}", "-m experiment="),
        ("hydra: {sweeper: {params: {seed: []}}}", "no values"),
        ("hydra: {mode: multi}", "RUN or MULTIRUN"),
        ("out: ''", "out is empty"),
        ("format_version: 2", "newer qgym"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_files_are_refused(shell, text, words):
    write("e.yaml", text)
    write("e2.yaml", "defaults: [e]")
    assert words in shell.refusal("compare experiment=e.yaml")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "argument", ["solver=" + "[" * 5000, "solver" + ".a" * 5000 + "=1"], ids=len
)
def test_deep_arguments_are_refused(shell, argument):
    assert "deep" in shell.refusal(f"compare {argument}")


def test_aliases_and_interpolation():
    write("e.yaml", "seed: 3\npolicies: [&a {name: jsq, ties: last}, {<<: *a, label: 'j${seed}'}]")
    config = resolved("experiment=e.yaml seed=7")
    assert config["policies"][1] == {"name": "jsq", "ties": "last", "label": "j7"}


def test_a_users_folder_builds_on_the_shipped_one(own):
    write("own/env/routing.yaml", "defaults: [routing]\nload: 0.6")
    write("own/env/three.yaml", "defaults: [routing, _self_]\nservice_rates: [1, 1, 1]")
    write("own/policy/late.yaml", "name: jsq\nties: last")
    write("own/experiment/a.yaml", "defaults: [{override /env: three}]\npolicies: [late]\nseed: 2")
    write("own/experiment/b.yaml", "defaults: [a]\nenv: {load: 0.7}")
    write("own/study.yaml", "defaults: [{experiment: b}]\njobs: 9")
    assert resolved("", **own)["env"]["load"] == 0.6
    config = resolved("seed=5", config_name="study", **own)
    assert (config["jobs"], config["seed"], config["env"]["load"]) == (9, 5, 0.7)
    assert config["env"]["service_rates"] == [1, 1, 1] and config["env"]["name"] == "routing"
    assert config["policies"] == [{"name": "jsq", "ties": "last", "label": "late"}]


def test_another_env_on_the_command_line_drops_the_files_own(own):
    write("e.yaml", "env: {name: routing, load: 0.3}")
    assert "load" not in resolved("experiment=e.yaml env=shop", **own)["env"]
    assert resolved("experiment=e.yaml env=routing")["env"]["load"] == 0.3


def test_a_typed_preset_takes_the_keys_of_a_file_that_names_its_system(own):
    write("e.yaml", "env: {name: dispatch, servers: 3}\npolicy: {name: jsq, ties: last}")
    config = resolved("experiment=e.yaml env=park policy=jsq_random_ties", "evaluate")
    assert config["env"] == resolved("env=park env.servers=3")["env"]
    assert config["policy"]["ties"] == "last"
    write("run.yaml", "command: solve\nenv: {name: dispatch, servers: 3}")
    assert resolved("experiment=run.yaml env=park") == resolved("env=park")
    write("e.yaml", "env: {name: shop, servers: 3}")
    assert resolved("experiment=e.yaml env=shop", **own)["env"]["servers"] == 3
    assert resolved("experiment=e.yaml env=dispatch", **own)["env"]["servers"] == 2


def test_a_typed_file_of_code_keeps_the_parameters_that_a_file_gives_it():
    write("e.yaml", "env: {name: mine.py:Gate, price: 2}")
    assert resolved("experiment=e.yaml env=mine.py:Gate")["env"]["price"] == 2


def test_a_later_file_keeps_the_keys_of_the_same_name_and_may_clear_a_group():
    write("a.yaml", "env: {name: routing, service_rates: [2, 1, 1]}\npolicy: jsq")
    write("b.yaml", "defaults: [a]\nenv: {name: routing, load: 0.7}\npolicy: null")
    config = resolved("experiment=b.yaml")
    assert (config["env"]["service_rates"], config["env"]["load"]) == ([2, 1, 1], 0.7)
    assert config["policies"] is None


def test_files_are_found_where_the_user_put_them():
    write("main.yaml", "seed: 7")
    assert [resolved(f"experiment={name}")["seed"] for name in ("main.yaml", "main")] == [7, 0]
    write("study/shop.yaml", "name: routing\nload: 0.25")
    write("study/e.yaml", "env: shop.yaml")
    assert resolved("experiment=study/e.yaml")["env"]["load"] == 0.25


def test_the_folder_is_as_typed_or_hydras_for_the_mode():
    write("e.yaml", "hydra: {run: {dir: one}, sweep: {dir: many}}")
    for multirun, folder in [(False, "one"), (True, "many")]:
        assert (
            read_invocation("solve", ["experiment=e.yaml"], multirun=multirun).output.out == folder
        )
    for name in ("2026_01", "1.10"):
        assert read_invocation("solve", [f"out={name}"]).output.out == name


def test_agent_settings_reach_every_agent():
    config = resolved("agents=[ppo,{name:dqn,width:8}] agent.steps=5")
    assert [(a["name"], a["steps"]) for a in config["agents"]] == [("ppo", 5), ("dqn", 5)]
    assert [a["name"] for a in resolved("agent=a2c")["agents"]] == ["a2c"]
    assert resolved("agent.steps=5", "train")["agent"]["name"] == "ppo"
    assert (
        resolved("experiment=main agents=[ppo] agent=ppo agent.steps=5")["agents"][0]["steps"] == 5
    )


def test_a_sweep_is_the_grid_of_its_values_and_typed_values_win():
    invocation = read_invocation(
        "evaluate", ["policy=jsq,sed", "seed=range(2)", "env.load=0.5"], multirun=True
    )
    found = [(job.config["policy"]["name"], job.config["seed"]) for job in invocation.jobs]
    assert found == [("jsq", 0), ("jsq", 1), ("sed", 0), ("sed", 1)]
    assert invocation.jobs[1].point == {"policy": "jsq", "seed": 1}
    rates = read_invocation("solve", ["env.service_rates=[1,1],[2,1]"], multirun=True).jobs
    assert [job.config["env"]["service_rates"] for job in rates] == [[1, 1], [2, 1]]
    assert resolved("experiment=routing_load env.load=0.25")["env"]["load"] == 0.25


@pytest.mark.parametrize("name", ConfigLibrary().list_options("experiment"))
def test_hydra_reads_the_shipped_experiments_alike(name):
    with initialize_config_dir(str(shipped("configs")), version_base="1.3"):
        theirs = compose("config", [f"experiment={name}"], return_hydra_config=True)
    invocation = read_invocation("compare", [f"experiment={name}"])
    assert invocation.sweep == bool(theirs.hydra.sweeper.params)
    ours, point = invocation.jobs[0]
    for key, value in point.items():
        OmegaConf.update(theirs, key, value)
    assert (ours["env"], ours["seed"]) == (OmegaConf.to_container(theirs.env), theirs.seed)
    assert [agent["name"] for agent in ours["agents"]] == theirs.agents
