# A call centre whose days are three times as busy as its nights.
# A frozen task: scripts/generate.py writes this file.
name: activation
arrival_rate: 2.0
mean_service: 2.0
service_scv: 1.0
retrial_rate: 1.0
holding_cost: 10.0
idle_cost: 20.0
busy_cost: 20.0
setup_cost: 50.0
max_servers: 12
max_orbit: 20
loss_cost: 200.0
abandonment_rate: 0.0
abandonment_cost: 0.0
arrival_profile: [1.0, 3.0]
cycle_length: 48.0
show_phases: false
