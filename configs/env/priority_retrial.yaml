# class: qgym.systems.retrial.priority:PriorityRetrial
# decision: queue or orbit, and whom to serve
# order: 100
name: priority_retrial
arrival_rates: [0.35, 0.175] # this and the other lists: one value, or one for each of two classes
services: [{name: exponential, mean: 1.0}, {name: exponential, mean: 2.0}]
retrial: {name: erlang, mean: 0.6666666666666666, phases: 2}
queue_costs: [4.0, 3.0] # per customer and unit time
orbit_costs: [1.0]
may_orbit: [false, true]
show_phases: false
