# Two generalists, and a specialist who can help them at half speed.
# A frozen task: scripts/generate.py writes this file.
name: network
layout: null
stations: null
arrival_rates: [1.6, 0.4]
durations: null
load: null
service_rates: [[1.0, 0.0], [0.5, 1.0]]
routing: [[0.0, 0.0], [0.0, 0.0]]
holding_costs: [1.0, 4.0]
pools: [2, 1]
abandonment_rates: [0.0]
service_scv: [1.0]
services: null
arrival_scv: [1.0]
preemptive: false
idling: true
