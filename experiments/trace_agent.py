"""Train an agent on the first half of a trace, and score it on the second beside LWL and FPI.

--trace names a file, with --time and --size for its columns; by default a bursty one is made up.
--servers and --speed describe the FIFO servers. Every policy is fitted to the first half alone.
"""

import argparse
import sys

import numpy as np
from _common import Study

import qgym

parser = argparse.ArgumentParser(add_help=False)
for option in ("--trace", "--time", "--size"):
    parser.add_argument(option)
parser.add_argument("--servers", type=int, default=4)
parser.add_argument("--speed", type=float, default=1.0)
options, sys.argv[1:] = parser.parse_known_args()
study = Study(__file__, __doc__)

trace = {"path": options.trace, "time": options.time, "size": options.size}
if options.trace is None:
    rng, count = np.random.default_rng(0), 2000 if study.quick else 20_000
    rates = np.repeat(rng.uniform(0.6, 1.0, count // 100), 100) * options.servers * options.speed
    jobs = np.column_stack([rng.exponential(1 / rates).cumsum(), rng.lognormal(-0.5, 1, count)])
    trace = {"path": study.folder / "made_up.csv", "time": "time", "size": "size"}
    np.savetxt(trace["path"], jobs, delimiter=",", header="time,size", comments="")

servers = {"name": "dispatch", "servers": options.servers, "speed": options.speed}
first, second = ({**servers, "trace": {**trace, "part": part}} for part in ("train", "test"))
policies = {name: qgym.make_policy(name, first) for name in ("lwl", "fpi_random", "fpi_sita")}
brief = {"steps": 200_000, "validations": 2} if study.quick else {}
for seed in range(1 if study.quick else 3):
    trained = qgym.train(first, "afterstate", seed=seed, gap=False, heuristic="lwl", **brief)
    policies[f"afterstate from lwl, seed {seed}"] = trained.controller
halves = [qgym.compare(half, policies) for half in (first, second)]
study.table(
    "mean_sojourn",
    ["policy", "first half (trained on)", "second half (held out)"],
    [[seen.policy, seen.cost, unseen.cost] for seen, unseen in zip(*halves, strict=True)],
)
