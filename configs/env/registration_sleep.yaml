# class: qgym.systems.sleep.registration:RegistrationSleep
# decision: when each VM sleeps and wakes
# order: 140
name: registration_sleep
servers: 10
arrival_rate: 1.0
service_rate: 0.5
registration_rate: 0.2
registration_probability: 0.5
sleep_rate: 0.5 # of each sleeping VM's timer
service_power: 5.0 # an awake VM draws this plus registration_probability * registration_power
registration_power: 4.0
sleep_power: 0.5
wake_energy: 6.0
listen_energy: 0.0 # at each expiry of a timer
delay_weight: 1.0 # per job and unit time
energy_weight: 1.0
switch_weight: 0.0 # per wake-up, besides its energy
