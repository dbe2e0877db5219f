# A function that is called in bursts, with a cold start of a second. Times are seconds.
name: autoscale
arrival_rate: 0.2
arrivals: {name: markov_modulated, rates: [0.02, 5.0], switching: [[0.0, 0.01], [0.05, 0.0]]}
sizes: {name: lognormal, mean: 0.5, scv: 1.0}
trace: null
speed: 1.0
slots: 1
startup: 1.0
max_replicas: 100
initial_replicas: null
idle_timeout: null
unload_when_idle: false
standby_replicas: 1
balancer: central
discipline: fifo
patience: null
abandonment: queue
retries: 0
redial: null
backoff: 1.0
backoff_factor: 2.0
max_backoff: null
jitter: 0.0
interval: null
control: null
answer_time: 0.1
replica_cost: 1.0
delay_cost: 50.0
late_cost: 0.0
loss_cost: null
second: 1.0
