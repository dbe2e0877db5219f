# class: qgym.systems.sleep.sensor:SensorNode
# decision: when a radio sleeps, idles along or speeds up
# order: 150
name: sensor_node
buffer: 20 # packets, the one being sent included
arrival_rate: 0.25
service_rate: 5.0
slow_rate: 0.5
awake_power: 500.0 # at full speed
slow_power: 50.0
sleep_power: 10.0
holding_power: 5.0 # for each packet held
wake_energy: 300.0
shift_energy: 0.0 # for a change between slow and fast
delay_weight: 1.0 # per job and unit time
energy_weight: 1.0
switch_weight: 0.0 # per wake-up, besides its energy
loss_weight: 1000.0 # per packet lost
