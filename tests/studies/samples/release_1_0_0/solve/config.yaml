format_version: 1
command: solve
env:
  name: routing
  service_rates: [3.0, 1.0]
  load: 0.3
  arrival_rate: null
  holding_costs: [1.0]
  running_costs: [0.0]
  admission_costs: [[0.0]]
solver: {}
jobs: 1000000
seed: 0
