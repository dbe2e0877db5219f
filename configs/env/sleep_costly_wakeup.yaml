# Ten VMs that are expensive to wake.
# A frozen task: scripts/generate.py writes this file.
name: registration_sleep
delay_weight: 1.0
energy_weight: 1.0
switch_weight: 0.0
servers: 10
arrival_rate: 1.0
service_rate: 0.5
registration_rate: 0.2
registration_probability: 0.5
sleep_rate: 0.5
service_power: 5.0
registration_power: 4.0
sleep_power: 0.5
wake_energy: 100.0
listen_energy: 0.0
