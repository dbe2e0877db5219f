# The criss-cross network, where work in process costs three times as much to hold.
# A frozen task: scripts/generate.py writes this file.
name: criss_cross
arrival_rate: 0.6
downstream_rate: 1.0
service_rates: [2.0, 2.0]
holding_costs: [1.0, 3.0, 1.0]
idling: true
