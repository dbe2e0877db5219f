format_version: 1
command: bench
seeds: [0, 1]
agent:
  name: tabular
suite: smoke-v1
tasks: [routing_fast_slow]
steps: 4096
help: model
label: tabular
