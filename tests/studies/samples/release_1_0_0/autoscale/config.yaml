format_version: 1
command: evaluate
env:
  name: autoscale
  arrival_rate: null
  arrivals:
    name: poisson
  sizes:
    name: exponential
    mean: 1.0
  trace: null
  speed: 1.0
  slots: 1
  startup: 30.0
  max_replicas: null
  initial_replicas: null
  idle_timeout: null
  balancer: central
  patience: null
  abandonment: queue
  retries: 0
  backoff: 1.0
  backoff_factor: 2.0
  max_backoff: null
  jitter: 0.0
  interval: null
  control: null
  answer_time: 20.0
  replica_cost: 1.0
  delay_cost: 0.1
  late_cost: 0.0
  loss_cost: null
  second: 1.0
policy:
  name: fixed
solver: {}
jobs: 1000000
seed: 0
replications: 16
warmup: 0.2
method: auto
threads: null
