format_version: 1
command: bench
seeds: [0, 1, 2]
agent:
  name: sample_agent:train
suite: smoke-v1
tasks: [routing_fast_slow, sensor_busy_radio]
steps: 20000
help: heuristic
label: train
