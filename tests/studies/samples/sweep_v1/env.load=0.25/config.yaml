format_version: 1
command: evaluate
env:
  name: routing
  service_rates: [3.0, 1.0]
  load: 0.25
  arrival_rate: null
  holding_costs: [1.0]
  running_costs: [0.0]
  admission_costs: [[0.0]]
policy:
  name: random
solver: {}
jobs: 1000000
seed: 0
replications: 16
warmup: 0.2
method: auto
threads: null
