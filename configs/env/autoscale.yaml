# class: qgym.systems.activation.autoscale:Autoscale
# decision: how many replicas or agents to run
# order: 95
name: autoscale
arrival_rate: null # 8 unless this or a trace is given
arrivals: {name: poisson}
sizes: {name: exponential, mean: 1.0}
trace: null # {path: ..., time: ..., size: ...}, or {path: ..., count: ...}
speed: 1.0 # a request takes its size divided by this
slots: 1 # the requests that a replica serves at once
startup: 30.0 # a number or a distribution
max_replicas: null # 100, or a higher power of ten if the load needs it
initial_replicas: null # by default the first decision's replicas are ready at once
idle_timeout: null # if given, the platform starts replicas on demand and stops idle ones
unload_when_idle: false # with idle_timeout: stop the last replica as soon as no request is present
standby_replicas: 1 # the replicas that the first request starts under standby
balancer: central # or random, round_robin, least_request, least_connections
discipline: fifo # or ps: a replica's requests share its slots
patience: null # a number or a distribution; by default no client gives up
abandonment: queue # or cancel, orphan: what becomes of a request whose client gives up
retries: 0
redial: null # the probability that a client tries again after giving up
backoff: 1.0 # before the first retry; a number or a distribution
backoff_factor: 2.0
max_backoff: null # 64 times the first
jitter: 0.0 # the share of a backoff that may be cut off at random
interval: null # between decisions: 15 seconds, or 2 for knative; 0 decides after every event
control: null # count or change; count up to 200 replicas
answer_time: 20.0 # the longest wait that counts towards service_level
replica_cost: 1.0 # for each replica and unit of time
delay_cost: 0.1 # for each waiting request and unit of time
late_cost: 0.0 # for each request that misses answer_time
loss_cost: null # for each lost request; twice the replica time of a mean one
second: 1.0 # the length of a second, in the unit of the times above
