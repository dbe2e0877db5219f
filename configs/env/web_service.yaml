# Pods behind a load balancer, with an hourly cycle and clients that time out. Times are seconds.
name: autoscale
arrival_rate: 8.0
arrivals: {name: periodic, profile: [3, 2, 2, 2, 2, 3, 5, 8, 11, 13, 14, 14, 14, 14, 13, 13, 12, 12, 12, 13, 12, 10, 7, 5], period: 3600.0}
sizes: {name: lognormal, mean: 2.0, scv: 0.5}
trace: null
speed: 1.0
slots: 4
startup: 30.0
max_replicas: 40
initial_replicas: null
idle_timeout: null
unload_when_idle: false
standby_replicas: 1
balancer: least_request
discipline: fifo
patience: 20.0
abandonment: cancel
retries: 2
redial: null
backoff: 1.0
backoff_factor: 2.0
max_backoff: null
jitter: 0.5
interval: null
control: null
answer_time: 0.5
replica_cost: 1.0
delay_cost: 0.1
late_cost: 0.0
loss_cost: 5.0
second: 1.0
