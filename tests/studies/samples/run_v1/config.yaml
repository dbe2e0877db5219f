format_version: 1
command: compare
env:
  name: routing
  service_rates: [3.0, 1.0]
  load: 0.5
  arrival_rate: null
  holding_costs: [1.0]
  running_costs: [0.0]
  admission_costs: [[0.0]]
policies:
- name: optimal
- name: random
- name: rr
- name: jsq
agents:
- name: tabular
  steps: 4096
  round_steps: 2048
  validation_jobs: 20000.0
  heuristic: sed
solver: {}
jobs: 100000
seed: 0
replications: 16
warmup: 0.2
method: simulate
threads: null
