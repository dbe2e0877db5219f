# class: qgym.systems.sleep.timer:SleepTimer
# decision: when a machine sleeps and wakes
# order: 120
name: sleep_timer
servers: 20
arrival_rate: 0.4
service_rate: 0.2
sleep_rate: 0.5 # of the timer that lets a sleeping machine look at its queue
delay_rate: 1.2 # of the timer that runs while the machine is awake and empty
preemptive: true # whether the machine may sleep with jobs unfinished
awake_power: 20.0
sleep_power: 2.0
wake_energy: 12.0
listen_energy: 4.0 # at each expiry of the sleep timer
delay_weight: 1.0 # per job and unit time
energy_weight: 1.0
switch_weight: 0.0 # per wake-up, besides its energy
