# Periodic jobs with a deadline, on one fast server and two slow ones.
# A frozen task: scripts/generate.py writes this file.
name: periodic_dispatch
service_rates: [4.0, 1.0, 1.0]
load: 0.75
interval: null
delay: sojourn
deadline: 2.0
holding_cost: 0.01
weights:
  name: deterministic
  mean: 1.0
weight_bands: 16
