# A service desk with a short, steep peak and customers who give up.
# A frozen task: scripts/generate.py writes this file.
name: activation
arrival_rate: 1.5
mean_service: 1.0
service_scv: 1.0
retrial_rate: 1.0
holding_cost: 0.5
idle_cost: 1.0
busy_cost: 1.0
setup_cost: 2.0
max_servers: 10
max_orbit: 20
loss_cost: 10.0
abandonment_rate: 0.1
abandonment_cost: 5.0
arrival_profile: [9.0, 1.0, 1.0, 1.0]
cycle_length: 20.0
show_phases: false
