# Four servers that stay on, and six spare ones that may sleep.
# A frozen task: scripts/generate.py writes this file.
name: clustered_sleep
delay_weight: 0.5
energy_weight: 1.0
switch_weight: 0.0
base_servers: 4
spare_servers: 6
arrival_rate: 6.0
base_rate: 1.0
spare_rate: 1.0
sleep_rate: 1.0
awake_power: 2.0
sleep_power: 0.2
wake_energy: 4.0
listen_energy: 0.0
migration_energy: 0.0
