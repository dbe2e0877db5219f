# Three agents who answer calls, and may make short or long ones.
# A frozen task: scripts/generate.py writes this file.
name: call_blending
servers: 3
arrival_rate: 1.5
service_rate: 1.0
service_scv: 1.0
retrial_rate: 1.0
retrials: constant
outgoing_rates: [1.0, 0.1]
outgoing_service_rates: [4.0, 0.25]
outgoing_scvs: [1.0]
holding_cost: 1.0
missed_costs: [1.0, 6.0]
show_phases: false
