# Agents in half-hour shifts from 8:00 to 18:00, and callers who hang up. Times are seconds.
name: autoscale
arrival_rate: 0.05
arrivals: {name: periodic, profile: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4, 6, 9, 11, 12, 12, 11, 10, 9, 9, 10, 10, 10, 9, 8, 7, 6, 5, 4, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], period: 86400.0}
sizes: {name: exponential, mean: 180.0}
trace: null
speed: 1.0
slots: 1
startup: 0.0
max_replicas: 200
initial_replicas: null
idle_timeout: null
unload_when_idle: false
standby_replicas: 1
balancer: central
discipline: fifo
patience: {name: exponential, mean: 240.0}
abandonment: queue
retries: 0
redial: null
backoff: 1.0
backoff_factor: 2.0
max_backoff: null
jitter: 0.0
interval: 1800.0
control: null
answer_time: 20.0
replica_cost: 1.0
delay_cost: 0.5
late_cost: 0.0
loss_cost: 600.0
second: 1.0
