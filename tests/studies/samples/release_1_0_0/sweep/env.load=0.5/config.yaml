format_version: 1
command: evaluate
env:
  name: dispatch
  servers: 2
  speed: 1.0
  load: 0.5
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
policy:
  name: lwl
solver: {}
jobs: 1000000
seed: 0
replications: 16
warmup: 0.2
method: auto
threads: null
