# A radio whose slow, frugal speed barely keeps up.
# A frozen task: scripts/generate.py writes this file.
name: sensor_node
delay_weight: 1.0
energy_weight: 1.0
switch_weight: 0.0
loss_weight: 1000.0
buffer: 20
arrival_rate: 0.45
service_rate: 5.0
slow_rate: 0.5
awake_power: 500.0
slow_power: 50.0
sleep_power: 10.0
holding_power: 5.0
wake_energy: 300.0
shift_energy: 0.0
