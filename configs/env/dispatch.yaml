# class: qgym.systems.dispatching.dispatch:Dispatch
# decision: which server gets a job of known size
# order: 20
name: dispatch
servers: 2
speed: 1.0 # one value, or one for each server
load: null # 0.8 unless this, arrival_rate or a trace is given
arrival_rate: null
sizes: {name: exponential, mean: 1.0}
arrivals: {name: poisson}
discipline: fifo # or lifo, lifo_preemptive, spt, spt_preemptive, srpt, ps
queue_specific: false # whether a job's size is drawn afresh for each server
skills: [[1.0]] # for each type of job, a factor on each server's speed
mix: [1.0] # the weights of the types
visible_jobs: 16 # jobs listed for each server in the observation; unused under fifo
episode_jobs: null # score this many jobs from empty, in place of the long run
trace: null # {path: ..., time: ..., size: ...}
size_error: null # sizes are only estimated: the standard deviation of log(estimate / size)
dispatchers: null # several, each of which sees only its own jobs
slots: null # jobs that a server runs at full speed at once; 1, or as in a log of response times
