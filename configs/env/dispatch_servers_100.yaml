# Jobs of known size on 100 equal servers at load 0.95.
# A frozen task: scripts/generate.py writes this file.
name: dispatch
servers: 100
speed: [1.0]
load: 0.95
arrival_rate: null
sizes:
  name: exponential
  mean: 1.0
arrivals:
  name: poisson
discipline: fifo
queue_specific: false
skills: [[1.0]]
mix: [1.0]
visible_jobs: 16
episode_jobs: null
trace: null
size_error: null
dispatchers: null
