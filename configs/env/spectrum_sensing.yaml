# class: qgym.systems.communication.spectrum:SpectrumSensing
# decision: transmit or defer
# order: 240
name: spectrum_sensing
arrival_rate: 0.1 # every rate is a probability per slot
service_rate: 0.5
primary_arrival_rate: 0.1
primary_service_rate: 0.5
urgent_arrival_rate: 0.1
urgent_service_rate: 0.5
false_alarm: 0.1
missed_detection: 0.1
holding_cost: 1.0 # per packet and slot
collision_cost: 100.0
show_owner: false # true puts the channel's true state in the observation
