# class: qgym.systems.retrial.call_blending:CallBlending
# decision: when an idle server calls out
# order: 110
name: call_blending
servers: 1
arrival_rate: 0.3
service_rate: 1.0
service_scv: 1.0
retrial_rate: 1.0
retrials: constant # the orbit as a whole retries at that rate; classical: each call in it does
outgoing_rates: [0.5, 0.5] # chances to call out, per server and unit time, for each class
outgoing_service_rates: [2.0, 0.5] # this and the next lists: one value, or one for each class
outgoing_scvs: [1.0]
holding_cost: 1.0 # per call in orbit and unit time
missed_costs: [10.0, 16.0] # per chance to call out that is not taken
show_phases: false
