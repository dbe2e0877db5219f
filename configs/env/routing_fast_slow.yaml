# Two servers, one of them ten times as fast as the other.
# A frozen task: scripts/generate.py writes this file.
name: routing
service_rates: [10.0, 1.0]
load: 0.8
arrival_rate: null
holding_costs: [1.0]
running_costs: [0.0]
admission_costs: [[0.0]]
