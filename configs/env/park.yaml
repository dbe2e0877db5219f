# Park's load-balancing benchmark. Its long-run mean sojourn is infinite, so episodes are scored.
name: dispatch
servers: 10
speed: [0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1.05]
load: null
arrival_rate: 0.01818181818181818 # a mean gap of 55
sizes: {name: pareto, shape: 1.5, minimum: 100.0}
arrivals: {name: poisson}
discipline: fifo
queue_specific: false
skills: [[1.0]]
mix: [1.0]
visible_jobs: 16
episode_jobs: 1000
trace: null
size_error: null
dispatchers: null
slots: null
