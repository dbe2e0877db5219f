# The line Reentrant-1, with 3 stations and 9 classes.
# A frozen task: scripts/generate.py writes this file.
name: network
layout: reentrant_1
stations: 3
arrival_rates: null
durations: null
load: null
service_rates: null
routing: null
holding_costs: null
pools: null
abandonment_rates: [0.0]
service_scv: [1.0]
services: null
arrival_scv: [1.0]
preemptive: true
idling: false
