# class: qgym.systems.dispatching.periodic:PeriodicDispatch
# decision: who gets a periodic job
# order: 40
name: periodic_dispatch
service_rates: [2.0, 1.0, 1.0]
load: null # 0.8 unless this or interval is given
interval: null # the time between jobs
delay: sojourn # or waiting: the time that costs and the deadline refer to
deadline: null # a job pays 1 if its delay is longer
holding_cost: null # per unit of delay; 1 without a deadline and 0 with one
weights: {name: deterministic, mean: 1.0} # a job's random factor on its cost
weight_bands: 16 # the dispatcher sees in which of these equally likely bands the weight lies
