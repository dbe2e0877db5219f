# Every key of the command line, with its default. docs/cli.md explains them.
defaults:
  - _self_
  - env: routing
  - policy: null
  - agent: null
  - experiment: null

policies: null # compare: null is the optimum, the tuned baselines and a ready policy
agents: [] # compare: agents to train, each a further row
rank_by: null # compare: a metric, such as p99_sojourn, to tune and rank by; null is the cost
solver: {} # options for exact answers, such as tolerance and max_states

weight: delay_weight # frontier: the parameter of `env` to sweep
weights: null # frontier: its values; null is 1/16 to 16 times its own
delay: mean_sojourn # frontier: the metric on the x axis
energy: mean_power # frontier: the metric on the y axis

vary: null # plan: a key such as env.servers, a list of keys, or a mapping of keys to their values
target: null # plan: a limit for each metric, as in {p99_sojourn: 2}
minimise: null # plan: what cheapest means; null is the price of resources, or else the capacity
holdout: true # plan: choose on the first part of a trace, and report on the rest
window: null # plan: seconds; each target must also hold in every window of this length

suite: core # bench: core, large or smoke; or one version, such as core-v1
seeds: 5 # bench: how many seeds, or a list of them
tasks: null # bench: some of the suite's tasks; null is all
steps: null # bench: the budget of each run; null is the suite's
help: null # bench: what a function learns from: samples, heuristic or model
label: null # bench: the entry's name
against: null # bench: the folders of other entries, to compare with

jobs: null # a fixed number of jobs to score, over all replications; null is automatic
precision: null # the relative half-width to reach; null is 0.05 for an automatic run
max_jobs: null # the budget of an automatic run; null is 1e9, or 5e7 for a Python policy
seed: 0
replications: 16
warmup: 0.2 # each replication first discards this share of its jobs
method: auto # auto, exact or simulate
threads: null # null is every core
horizon: null # score runs from empty to this time, in place of the long run
horizon_events: null # the same, over this many events of a network

format: table # table or json
out: auto # the run folder: auto is a new one under runs/, null keeps nothing
plot: true
maps: null # draw policy maps: null does so when the run solves or trains
resume: true # go on if `out` holds this same run; false refuses
