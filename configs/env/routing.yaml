# class: qgym.systems.dispatching.routing:Routing
# decision: which exponential server gets a job
# order: 10
name: routing
service_rates: [3.0, 1.0]
load: null # 0.9 unless this or arrival_rate is given
arrival_rate: null
holding_costs: [1.0] # per job and unit time; one value, or one for each server
running_costs: [0.0] # per unit time while a server is busy
admission_costs: [[0.0]] # for each server, the cost of joining 0, 1, ... jobs
