"""The `qgym` command: its arguments, its help and its exit codes."""

import argparse
import atexit
import errno
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import qgym
from qgym.base.settings import unknown

_SCORING = """\
  precision=0.05 seed=0   a simulation's relative half-width; max_jobs= caps it, jobs= fixes it
  method=auto             auto, exact or simulate
  solver.<option>=        tolerance, max_states, method, discount, cut, constraints"""
_HORIZON = """\
  horizon=                score runs from empty to this time; or horizon_events= for a network"""
_ENV = """\
  env=routing             a system, a preset, a YAML file or file.py:Class
  env.<parameter>=        see `qgym list <env>`"""
_OUTPUT = """\
  format=table            table or json
  out=auto                the run folder; auto is a new one under runs/, null keeps nothing"""
_RUN = f"""\
{_OUTPUT}
  resume=true             go on if out holds this same run
  experiment=             a named experiment, a YAML file, or a run folder to repeat
  hydra/launcher=basic    for sweeps: basic, joblib, ray, submitit_local or submitit_slurm"""
_OPTUNA = """\
  hydra/sweeper=basic     with -m: basic runs a grid; optuna searches, as in x=interval(0,1)"""

# For each command: what it does, its keys, and examples.
_COMMANDS = {
    "list": (
        "show the systems, agents and experiments, or one system's parameters and policies",
        "  <env>                   one system or preset, in full\n"
        "  format=table            table or json",
        ["", "routing"],
    ),
    "compare": (
        "rank baselines, the optimum and agents, as a table and a plot",
        f"""{_ENV}
  policies=[a,b]          by default the optimum, the tuned baselines and a ready policy
  agents=[ppo]            agents to train, each a further row; agent.<setting>= sets them all
{_SCORING}
{_HORIZON}
  rank_by=                a metric to tune and rank by, such as p99_sojourn
  plot=true maps=null     draw the ranking; draw the policies (by default, after training)
{_RUN}""",
        [
            "experiment=main",
            "env=routing env.load=0.9",
            "env=dispatch policies=[lwl,rr] jobs=1e6",
            "-m env=routing env.load=0.5,0.7,0.9 hydra/launcher=joblib",
        ],
    ),
    "evaluate": (
        "find one policy's long-run cost and metrics",
        f"""{_ENV}
  policy=                 a baseline, optimal, ready, a saved policy's path or file.py:function
  policy.<option>=        a value, or best to tune it
{_SCORING}
{_HORIZON}
  rank_by=                a metric to tune and rank by, such as p99_sojourn
{_RUN}
{_OPTUNA}""",
        ["env=dispatch policy=lwl", "env=sleep_timer policy=n_policy policy.threshold=best"],
    ),
    "solve": (
        "find the optimal policy, with bounds on its cost",
        f"""{_ENV}
  solver.<option>=        tolerance, max_states, method, discount, cut, constraints
  precision=0.05 seed=0   for a grid optimum, whose cost is simulated
{_RUN}
{_OPTUNA}""",
        ["env=activation", "env=routing env.service_rates=[2,1,1] solver.tolerance=1e-5"],
    ),
    "train": (
        "train an agent, save it and score it",
        f"""{_ENV}
  agent=ppo               see `qgym list`
  agent.<setting>=        such as steps
{_SCORING}
{_RUN}
{_OPTUNA}""",
        ["env=routing agent=ppo seed=1 out=runs/a"],
    ),
    "analyze": (
        "set a system's theory beside its simulation",
        f"{_ENV}\n{_SCORING.splitlines()[0]}\n{_RUN}",
        ["env=wlan", "env=routing env.load=0.5"],
    ),
    "frontier": (
        "trace the trade-off between delay and energy, by sweeping the weight of one",
        f"""{_ENV}
  weight=delay_weight     the parameter to sweep
  weights=[a,b]           its values; by default 1/16 to 16 times its own
  delay=mean_sojourn      the metric on the x axis
  energy=mean_power       the metric on the y axis
  policies=[a,b]          as for compare; baselines are tuned anew at each weight
{_SCORING}
{_RUN}""",
        ["env=sleep_timer", "env=sleep_timer weights=[1,3,10] hydra/launcher=joblib"],
    ),
    "plan": (
        "find the cheapest values of some keys that meet a target",
        f"""{_ENV}
  policy=                 as for evaluate; policy.<option>= sets an option
  vary=                   a key, [a,b], or with values: {{a:[2,4,8],b:{{min:1,max:3}}}}
  target={{metric:x}}       the highest value; the lowest for service_level and throughput
                          {{metric:{{min:x}}}} and {{metric:{{max:x}}}} say which
  minimise=               a metric or a varied key; by default resources, or else capacity
  holdout=true            on a trace, choose on the first part and report on the rest
  window=                 seconds; each target must also hold in every window of this length
{_SCORING}
{_RUN}""",
        [
            "env=dispatch env.arrival_rate=7.5 policy=lwl vary=servers target={mean_wait:0.1}",
            "env=sleep_timer policy=n_policy vary=policy.threshold target={mean_sojourn:8}",
        ],
    ),
    "bench": (
        "train an agent on every task of a suite, and sum up its gaps to the optima",
        f"""\
  agent=                  see `qgym list`; or file.py:function, called as f(env, seed, steps)
  agent.<setting>=        a setting of the agent, or a keyword of the function
  suite=core              core, large or smoke; or one version, such as core-v1
  seeds=5                 how many, or a list of them
  tasks=[a,b] steps=      some of the suite's tasks; another budget for each run
  help=                   what a function learns from: samples, heuristic or model
  label=                  the entry's name
  against=[folder]        other entries to compare with
{_RUN}""",
        [
            "suite=smoke agent=afterstate seeds=1",
            "agent=mine.py:train help=samples out=runs/mine hydra/launcher=joblib",
        ],
    ),
    "report": (
        "write one HTML page, figures, and Markdown and LaTeX tables from run folders",
        "  <folder> ...            runs or sweeps; or benchmarks\n"
        "  out=                    by default report/ in the first folder\n"
        "  title=                  the page's heading",
        ["runs/a", "runs/a runs/b out=paper"],
    ),
    "fit": (
        "summarise a trace and write the config of a model fitted to it",
        """\
  trace.path=             the trace file, a list of files, or a glob
  trace.time= trace.size= its columns; docs/traces.md has the other options
  sizes=                  the distribution of sizes, for a log without them
  servers=2 load=0.8      the model's servers, and the load that sets their speed
  speed=                  their speed, in place of load; 1 if sizes are seconds
  period=auto             the cycle in seconds; or trace (keep its shape), or none
  out=                    a YAML file for the model, which env= then takes
  format=table            table or json""",
        ["trace.path=log.csv trace.time=start trace.size=tokens out=model.yaml"],
    ),
}
_RUNNING = ("compare", "evaluate", "solve", "train", "analyze", "frontier", "plan", "bench")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _overview() -> str:
    lines = "\n".join(f"  {name:10}{about}" for name, (about, _, _) in _COMMANDS.items())
    return (
        "usage: qgym <command> [key=value ...]\n\n"
        "How far is a queueing policy from the best possible one?\n\n"
        f"commands:\n{lines}\n\n"
        "Start with `qgym compare experiment=main`. `qgym <command> --help` shows a command's keys."
    )


def _parser(command: str) -> _Parser:
    about, keys, examples = _COMMANDS[command]
    lines = "\n".join(f"  qgym {command} {example}".rstrip() for example in examples)
    parser = _Parser(
        prog=f"qgym {command}",
        usage="%(prog)s [options] [key=value ...]",
        description=f"{about[0].upper()}{about[1:]}.\n\nkeys:\n{keys}",
        epilog=f"examples:\n{lines}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    if command in (*_RUNNING, "list"):
        about = "a folder of your own configs, searched first"
        add("-cd", "--config-dir", action="append", default=[], metavar="DIR", help=about)
    if command in _RUNNING:
        add("-cn", "--config-name", metavar="NAME", help="a file at the top of that folder")
        add("-m", "--multirun", action="store_true", help="sweep over values given as a,b,c")
        add("--show-config", action="store_true", help="print the resolved config and stop")
        parts = ("job", "hydra", "all")
        add("-c", "--cfg", choices=parts, help="print the config as Hydra composes it, and stop")
        add("-p", "--package", metavar="KEY", help="with --cfg: only this part")
        add("--resolve", action="store_true", help="with --cfg: resolve each ${...}")
        add("--trust", action="store_true", help="run the code that a stored run names")
    return parser


def _dispatch(arguments: list[str]) -> int:
    command, *rest = arguments or ["--help"]
    if command == "help" and rest:
        command, rest = rest[0], ["--help"]
    if command in ("-h", "--help", "help", "--version"):
        print(f"qgym {qgym.__version__}" if command == "--version" else _overview())
        return 0
    if command not in _COMMANDS:
        raise unknown("command", command, _COMMANDS)
    parser = _parser(command)
    options, words = parser.parse_known_args(rest)
    for word in words:
        if word.startswith("-"):
            raise unknown("option", word, parser._option_string_actions)

    from qgym.cli import commands

    if command == "list":
        return commands.list_names(words, options.config_dir)
    if command == "report":
        return commands.report(words)
    if command == "fit":
        return commands.fit(words)
    return commands.run(command, words, **vars(options))


def _explained(error: BaseException) -> tuple[int, str]:
    """The exit code and the message."""
    if isinstance(error, KeyboardInterrupt):
        return 130, str(error) or "interrupted"
    if isinstance(error, MemoryError):
        return 1, "error: out of memory; try a smaller system or a lower solver.max_states"
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        where = error.filename or "the output"
        return 1, f"error: the disk is full, so {where} was not written; free space and run again"
    if isinstance(error, OSError) and error.filename:
        mistyped = FileNotFoundError | NotADirectoryError | IsADirectoryError | FileExistsError
        message = f"error: {error.filename}: {error.strerror}"
        if isinstance(error, PermissionError) or error.errno == errno.EROFS:
            message += "; check its permissions, or write elsewhere with out="
        return 2 if isinstance(error, mistyped) else 1, message
    if isinstance(error, ValueError):
        return 2, f"error: {error}"
    return 1, f"error: {type(error).__name__}: {error} (QGYM_DEBUG=1 shows where)"


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 2 for bad input, 3 for an unmet target, 130 after Ctrl-C and otherwise 1."""
    if argv is None:
        # Searching the libraries for garbage, on loading and on exit, is much of a short run.
        gc.set_threshold(20_000, 10, 10)
        atexit.register(gc.freeze)
    try:
        code = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return code
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 1
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("QGYM_DEBUG"):
            raise
        code, message = _explained(error)
        print("qgym:", " ".join(message.split()), file=sys.stderr)
        return code
