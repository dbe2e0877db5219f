# The line Reentrant-2, with 5 stations and 15 classes.
# A frozen task: scripts/generate.py writes this file.
name: network
layout: reentrant_2
stations: 5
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
