"""A config that Hydra accepts gives Hydra's result. docs/hydra.md lists the exceptions."""

import random
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_dir, initialize_config_module
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

import qgym
from qgym.base.files import shipped
from qgym.config.command_line import CommandLine, read_invocation
from qgym.config.composer import Composer
from qgym.config.keys import KEYS
from qgym.config.library import ConfigLibrary

# Hydra asks for `_self_` in a primary config, and goes on without it.
pytestmark = [pytest.mark.usefixtures("shell"), pytest.mark.filterwarnings("ignore:.*_self_")]

TOP = "# @package _global_\n"
FILES = {
    "env/shop": "defaults: [routing]\nservice_rates: [2, 1, 1]",
    "env/under": "defaults: [_self_, shop]\nload: 0.4\nservice_rates: [9]",
    "env/lab/small": "defaults: [/env/routing@_here_]\nload: 0.2",
    "env/seeded": TOP + "env: {name: routing, load: 0.3}\nseed: 11",
    "env/web": "defaults: [{sizes: light}, _self_]\nname: dispatch\nservers: 4",
    "env/sizes/light": "name: erlang\nphases: 2",
    "env/sizes/heavy": "name: pareto\nshape: 2.5",
    "agent/ppo_short": "defaults: [ppo]\nsteps: 5\nlabel: short",
    "solver/tight": "tolerance: 1.0e-9",
    "solver/rough": "tolerance: 0.01\nmax_states: 1000",
    "budget/small": TOP + "jobs: 1000\nreplications: 4",
    "budget/routing": TOP + "jobs: 77",
    "experiment/named": TOP + "env: {name: routing, load: 0.5}",
    "experiment/base": TOP + "defaults: [{override /env: shop}]\nseed: 1\njobs: 10",
    "experiment/first": TOP + "defaults: [_self_, base]\nseed: 2\nwarmup: 0.1",
    "experiment/last": TOP + "defaults: [base, _self_]\nseed: 2",
    "experiment/paper/a": TOP + "defaults: [base, {/solver: tight}]\nenv: {load: 0.6}",
    "experiment/inside": "# @package env\nload: 0.35",
    "experiment/helper": TOP + "rho: 0.45\nname: mine\nenv: {load: '${rho}'}\nout: o/${name}",
    "experiment/whole": TOP + "defaults: [{/env@mine: shop}]\nenv: ${mine}",
    "experiment/shared": TOP + "d: {name: gamma, scv: 2}\nenv: {sizes: '${d}'}",
    "experiment/asks": TOP + "rho: ???\nseed: ???\nenv: {load: '${rho}'}",
    "experiment/maybe": TOP + "defaults: [{optional /budget: absent}, {/budget@_global_: small}]",
    "experiment/gamma": TOP
    + "defaults: [{override /env: web_service}]\nenv: {sizes: {name: gamma, scv: 2}}",
    "experiment/parts": TOP + "defaults: [inner/size]\nseed: ${inner.size}",
    "experiment/inner/size": "size: 3",
    "experiment/linked": TOP + "a: {name: batch, size: 2}\nenv: {arrivals: '${a}'}",
    "db/one": "defaults: [{engine: a}]\nsize: 1",
    "db/engine/a": "size: 2",
    "db/engine/b": "size: 3",
    "unordered": "defaults: [{env: shop}, {experiment: named}]\nseed: 8",
    "study": "defaults: [config, {override env: shop}, _self_]\njobs: 9",
    "own_root": "defaults: [_self_, {env: shop}, {experiment: null}]\nenv: {load: 0.1}\nseed: 4",
    "follows": "defaults: [config, {optional budget: '${env}'}, _self_]",
    "open": "defaults: [{env: '???'}, _self_]\nseed: ???",
}


def write(files, folder="own"):
    for name, text in files.items():
        path = Path(folder, f"{name}.yaml")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


def by_hydra(arguments, primary=None, folder="own"):
    main, other = [shipped("configs"), Path(folder).absolute()][:: -1 if primary else 1]
    with initialize_config_dir(str(main), version_base="1.3"):
        config = compose(primary or "config", [*arguments, f"hydra.searchpath=['file://{other}']"])
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def assert_alike(theirs, arguments, primary=None, folder="own"):
    line = CommandLine("train", arguments, config_directories=[folder], config_name=primary)
    (whole,) = line.list_composed_configs("job", None, resolve=True)
    if "jobs" in theirs and "plot" in theirs:
        assert whole == theirs
    # A primary config that leaves out the shipped one still gets its defaults.
    assert {key: whole[key] for key in theirs} == theirs
    (job,) = line.build_invocation().jobs
    assert all(job.config[key] == theirs[key] for key in KEYS["train"] if theirs.get(key))


@pytest.mark.parametrize(
    ("primary", "line"),
    [
        (None, "experiment=named env=shop"),
        (None, "experiment=named env=lab/small"),
        (None, "env=under"),
        (None, "env=seeded"),
        (None, "env=shop.yaml env.name=routing"),
        (None, "env=web env/sizes=heavy env.sizes.shape=3"),
        (None, "env=[shop,lab/small]"),
        (None, "env=shop env={load:0.3}"),
        (None, "experiment=first"),
        (None, "experiment=last"),
        (None, "experiment=[named,last]"),
        (None, "experiment=paper/a"),
        (None, "experiment=paper/a solver=rough env=routing"),
        (None, "experiment=paper/a ~solver"),
        (None, "experiment=inside"),
        (None, "experiment=helper"),
        (None, "experiment=helper rho=0.2 name=other"),
        (None, "experiment=whole env@mine=under"),
        (None, "experiment=shared env=web"),
        (None, "experiment=asks rho=0.7"),
        (None, "experiment=maybe"),
        (None, "+budget=small +solver=tight agent=ppo_short agent.steps=7"),
        (None, "+tag=x out=o/${tag} ++seed=3 +env.x=1 ~env.x"),
        (None, "seed=int(3.7) out=${oc.select:absent,here} hydra/job_logging=disabled"),
        (None, "experiment=gamma"),
        (None, "experiment=parts"),
        (None, "db/engine=b +db=one seed=${db.engine.size}"),
        ("unordered", "experiment=last"),
        ("study", ""),
        ("study", "experiment=last env=under"),
        ("own_root", ""),
        ("own_root", "experiment=named"),
        ("follows", ""),
        ("follows", "env=shop"),
        ("open", "env=shop seed=2"),
    ],
)
def test_written_configs(primary, line):
    write(FILES)
    assert_alike(by_hydra(line.split(), primary), line.split(), primary)


@pytest.mark.parametrize(
    ("primary", "line", "words"),
    [
        (None, "out=???", "out is missing"),
        (None, "env.load=???", "env.load is missing"),
        (None, "env=???", "env is missing"),
        (None, "experiment=asks", "rho"),
        (None, "+budget=large", "(known: routing, small)"),
        (None, "experiment=paper/b", "did you mean 'paper/a'"),
        ("open", "seed=1", "env is missing"),
        ("open", "env=shop", "seed is missing"),
    ],
)
def test_what_hydra_refuses_is_refused(shell, primary, line, words):
    write(FILES)
    with pytest.raises((HydraException, OmegaConfBaseException)):
        by_hydra(line.split(), primary)
    assert words in shell.refusal(f"train -cd own {f'-cn {primary}' if primary else ''} {line}")
    assert not Path("???").exists()


class Generator:
    """Random config folders. The systems keep one name, since a new one drops the old keys."""

    def __init__(self, seed):
        self.random, self.files = random.Random(seed), {}
        self.solvers = [self.add(f"solver/s{i}", self.solver(), []) for i in range(2)]
        self.envs, self.experiments = ["routing"], []
        for i in range(3):
            self.envs.append(self.preset(f"{self.some(['', '', 'lab/'])}p{i}"))
        for i in range(3):
            self.experiments.append(self.experiment(f"{self.some(['', '', 'paper/'])}e{i}"))

    def some(self, options):
        return self.random.choice(options)

    def few(self, options, most=2):
        return self.random.sample(options, self.random.randint(0, min(most, len(options))))

    def number(self):
        return self.random.randint(1, 99)

    def solver(self):
        return {key: self.number() for key in self.few(["tolerance", "max_states", "cut"])}

    def parameters(self):
        values = {
            "load": self.some([self.number() / 100, None, "${warmup}", "???"]),
            "service_rates": [self.number(), self.number()],
            "holding_costs": [self.number()],
        }
        return {key: values[key] for key in self.few(list(values), 3)}

    def top(self):
        values = {
            "seed": self.some([self.number(), "${jobs}", "???"]),
            "jobs": self.number(),
            "solver": self.solver(),
            "env": self.some([{}, {"name": "routing"}]) | self.parameters(),
        }
        body = {key: values[key] for key in self.few(list(values), 4)}
        return body | self.some([{}, {"extra": {"n": self.number()}, "threads": "${extra.n}"}])

    def add(self, path, body, defaults, overrides=(), header="", explicit=False):
        if explicit or self.random.random() < 0.6:
            defaults.insert(self.random.randint(0, len(defaults)), "_self_")
        self.files[path] = header + yaml.safe_dump({"defaults": [*defaults, *overrides], **body})
        return path.partition("/")[2]

    def preset(self, name):
        bases = [base if "/" not in base else f"{base}@_here_" for base in self.envs]
        body = {"name": "routing", **self.parameters()}
        if self.random.random() < 0.2:
            defaults = [f"/env/{base}@env" for base in self.few(self.envs[:1])]
            return self.add(f"env/{name}", {"env": body, "jobs": self.number()}, defaults, (), TOP)
        plain = [b for b in bases if TOP not in self.files.get(f"env/{b.partition('@')[0]}", "")]
        header = self.some(["", "# @package env\n"])
        return self.add(f"env/{name}", body, self.few(plain), (), header)

    def experiment(self, name):
        defaults = [*self.few(self.experiments), *self.few([{"/solver": self.some(self.solvers)}])]
        self.random.shuffle(defaults)
        overrides = self.few([{"override /env": self.some(self.envs)}])
        return self.add(f"experiment/{name}", self.top(), defaults, overrides, TOP)

    def primary(self):
        experiment = self.some([None, *self.experiments])
        if self.random.random() < 0.5:
            picks = {"override env": self.some(self.envs), "override experiment": experiment}
            overrides = [{key: picks[key]} for key in self.few(list(picks))]
            self.add("root", self.top(), ["config"], overrides, explicit=True)
        else:
            defaults = [{"env": self.some(self.envs)}, {"experiment": experiment}]
            self.add("root", {"warmup": 0.3, "jobs": 5} | self.top(), defaults, explicit=True)
        return "root"

    def arguments(self):
        options = [
            f"env={self.some(self.envs)}",
            f"experiment={self.some(self.experiments)}",
            f"{self.some(['', '+'])}solver={self.some(self.solvers)}",
            f"++env.load={self.number() / 100}",
            f"++seed={self.number()}",
            f"++solver.cut={self.number()}",
            self.some([f"env.service_rates.1={self.number()}", "~env.holding_costs"]),
        ]
        return self.few(options, 5)


@pytest.mark.parametrize("seed", range(40))
def test_generated_configs(seed):
    generator = Generator(seed)
    primary = generator.primary()
    write(generator.files)
    waiting = [None, primary] * 2
    for _ in range(60):
        arguments, name = generator.arguments(), waiting[-1]
        try:
            theirs = by_hydra(arguments, name)
        except (HydraException, OmegaConfBaseException):
            continue
        assert_alike(theirs, arguments, name)
        del waiting[-1]
        if not waiting:
            return
    pytest.fail("Hydra refused nearly all of these configs")


@pytest.mark.parametrize("group", ["env", "agent", "policy"])
def test_hydra_reads_the_shipped_groups_alike(group):
    Path("own").mkdir()
    names = list(ConfigLibrary().list_options(group))
    # Each in a place of its own, so that Hydra is asked once.
    theirs = by_hydra([f"+{group}@all.{name}={name}" for name in names])["all"]
    composer = Composer(ConfigLibrary())
    for name in names:
        ours = composer.compose_option(group, name)
        assert ours in (theirs[name], theirs[name] | {"label": name})


def resolved(line, command="compare", **options):
    (job,) = read_invocation(command, line.split(), config_directories=["own"], **options).jobs
    return job.config


@pytest.mark.parametrize(
    ("text", "rates", "load"),
    [
        ("defaults: [{override /env: shop}]\nenv: {load: 0.7}", [2, 1, 1], 0.7),
        ("defaults: [{env: shop}]\nenv: {load: 0.7}", [2, 1, 1], 0.7),
        ("defaults: [named, {/env: shop}]", [2, 1, 1], 0.5),
        ("defaults: [{override env: routing}, base]", [3, 1], None),
        ("defaults: [named, {override env: shop}]", [2, 1, 1], 0.5),
        ("env: {name: shop, load: 0.3}", [2, 1, 1], 0.3),
        ("env: shop", [2, 1, 1], None),
        ("which: shop\nenv: {name: '${which}', load: 0.3}", [2, 1, 1], 0.3),
    ],
)
def test_spellings_that_hydra_does_not_take(text, rates, load):
    write(FILES | {"experiment/e": text})
    env = resolved("experiment=e")["env"]
    assert (env["service_rates"], env["load"]) == (rates, load)


def test_a_new_distribution_inherits_only_the_parameters_that_it_takes():
    def compose_sizes(sizes):
        write({"experiment/e": f"defaults: [{{env: web_service}}]\nenv: {{sizes: {sizes}}}"})
        invocation = read_invocation("compare", ["experiment=e"], config_directories=["own"])
        return invocation.jobs[0].config["env"]["sizes"], " ".join(invocation.warnings)

    # The preset has {name: lognormal, mean: 2.0, scv: 0.5}.
    assert compose_sizes("{name: pareto, shape: 3}") == ({"name": "pareto", "shape": 3}, "")
    sizes, warnings = compose_sizes("{name: exponential}")
    assert sizes == {"name": "exponential", "mean": 2.0} and "sizes.mean=2.0" in warnings
    assert compose_sizes("{name: exponential, mean: 2.0}") == (sizes, "")
    # A parameter of the file itself stays, so that the system reports it.
    assert compose_sizes("{name: pareto, mean: 3}")[0] == {"name": "pareto", "mean": 3}


def test_a_key_below_an_interpolation_keeps_the_other_keys():
    write(FILES)
    env = resolved("experiment=linked env=web a.geometric=true env.arrivals.size=3")["env"]
    assert env["arrivals"] == {"name": "batch", "size": 3, "geometric": True}


def test_a_loose_pick_stands_before_the_primary_configs_keys():
    write({"env/routing": "defaults: [routing]\nholding_costs: [2]", "root": "env: {load: 0.1}"})
    write({"env/shop": "defaults: [routing]", "experiment/e": "defaults: [{env: shop}]"})
    env = resolved("experiment=e", config_name="root")["env"]
    assert (env["load"], env["holding_costs"]) == (0.1, [2])


def test_no_private_hydra_module_is_imported():
    sources = Path(qgym.__file__).parent.rglob("*.py")
    assert [path for path in sources if "hydra._" in path.read_text(encoding="utf-8")] == []


def test_a_preset_keeps_the_load_of_the_experiment(shell):
    write({"env/shop": FILES["env/shop"], "experiment/named": FILES["experiment/named"]})
    (row,) = shell.json("evaluate -cd own experiment=named env=shop policy=random")["results"]
    # Three M/M/1 queues, each at load 0.5.
    assert row["cost"] == pytest.approx(3, rel=1e-5)


def test_keys_of_ones_own(shell):
    write({"experiment/noted": "notes: first try", "experiment/slip": "load: 0.5"})
    code, _, err = shell("solve -cd own experiment=noted --show-config")
    assert code == 0 and "'notes' in own/experiment/noted.yaml has no effect" in err
    assert "did you mean 'env.load'" in shell.refusal("solve -cd own experiment=slip")
    assert "did you mean 'seed'" in shell.refusal("solve +sede=1")
    assert "unknown key 'notes'" in shell.refusal("solve notes=x")
    assert shell("solve +repeat=1 --show-config").code == 0


def test_globs_and_interpolated_sweeps():
    sweep = "loads: 0.1,0.2\nhydra: {sweeper: {params: {env.load: '${loads}'}}}"
    write(FILES | {"experiment/s": sweep, "experiment/m": "hydra: {mode: MULTIRUN}"})

    def points(line, **options):
        jobs = read_invocation("solve", line.split(), config_directories=["own"], **options).jobs
        return [value for job in jobs for value in job.point.values()]

    assert points("env=glob([shop,under,seed*],exclude=u*)", multirun=True) == ["seeded", "shop"]
    assert points("solver=glob(*)", multirun=True) == ["rough", "tight"]
    assert points("experiment=glob([first,last])", multirun=True) == ["first", "last"]
    assert points("experiment=s") == [0.1, 0.2] and points("experiment=s hydra.mode=RUN") == []
    assert points("experiment=m seed=1,2") == [1, 2]
    with pytest.raises(ValueError, match="matches no file"):
        points("env=glob(absent*)", multirun=True)


def test_a_launcher_in_a_file_of_its_own():
    cluster = "defaults: [submitit_slurm]\npartition: batch\nname: a\ntimeout_min: ${jobs}"
    write({"hydra/launcher/cluster": cluster})
    line = ["hydra/launcher=cluster", "jobs=5", "hydra.launcher.name=b"]
    invocation = read_invocation("solve", line, config_directories=["own"])
    assert invocation.launcher == "submitit_slurm"
    assert invocation.launcher_options == {"partition": "batch", "name": "b", "timeout_min": 5}


def test_removing_the_launcher_group_gives_the_basic_launcher():
    assert read_invocation("solve", ["hydra/launcher=null"]).launcher == "basic"


def test_cfg_prints_the_composed_config(shell):
    write(FILES)
    line = "solve -cd own experiment=helper"
    assert yaml.safe_load(shell(f"{line} --cfg job --resolve").out) == by_hydra(line.split()[-1:])
    assert yaml.safe_load(shell(f"{line} --cfg job -p env").out)["load"] == "${rho}"
    assert (
        yaml.safe_load(shell(f"{line} hydra.run.dir=x -c hydra").out)["hydra"]["run"]["dir"] == "x"
    )
    assert not Path("o").exists()


def test_a_search_path(shell):
    write(FILES, "more")
    write(
        {"root": "defaults: [{env: shop}]\nhydra: {searchpath: [file://more, pkg://qgym.configs]}"}
    )
    assert resolved("", config_name="root")["env"]["service_rates"] == [2, 1, 1]
    assert "--trust" in shell.refusal("compare -cn own/root.yaml")


@pytest.mark.parametrize("group", ["env", "policy", "agent"])
def test_a_file_without_a_name_is_the_cause(shell, group):
    Path("EMPTY.YAML").touch()
    Path("bare.yaml").write_text("load: 0.5")
    assert "EMPTY.YAML is empty" in shell.refusal(f"compare {group}=EMPTY.YAML")
    assert "bare.yaml has no name" in shell.refusal(f"compare {group}=bare.yaml")


def test_suffixes_in_upper_case(shell):
    Path("own/env").mkdir(parents=True)
    for path in ("UPPER.YAML", "own/env/SHOP.YML"):
        Path(path).write_text("name: routing\nload: 0.25")
    Path("E.YAML").write_text("seed: 3")
    for env in ("UPPER.YAML", "SHOP"):
        config = resolved(f"env={env} experiment=E.YAML")
        assert (config["env"]["load"], config["seed"]) == (0.25, 3)
    assert "SHOP" in shell("list -cd own").out


def test_the_library_takes_what_hydra_composes_from_the_package():
    line = ["env.load=0.5", "agent=tabular", "agent.steps=4096", "agent.round_steps=2048"]
    line += ["agent.heuristic=sed", "agent.validation_jobs=2e4", "policies=[jsq,{name:random}]"]
    with initialize_config_module("qgym.configs", version_base="1.3"):
        config = compose("config", line)
    rows = qgym.compare(config.env, config.policies, solver=config.solver, jobs=config.jobs)
    assert [row.policy for row in rows] == ["jsq", "random"]
    assert qgym.train(config.env, config.agent).details["settings"]["steps"] == 4096
