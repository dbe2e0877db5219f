# One agent, and callers who may be kept on hold or rung back.
# A frozen task: scripts/generate.py writes this file.
name: priority_retrial
arrival_rates: [0.1, 0.5]
services:
- name: exponential
  mean: 1.0
retrial:
  name: exponential
  mean: 1.0
queue_costs: [4.0, 4.0]
orbit_costs: [1.0]
may_orbit: [false, true]
show_phases: false
