# class: qgym.systems.sleep.channel:ChannelVacation
# decision: when channels sleep and wake
# order: 160
name: channel_vacation
channels: 4
secondary_arrival_rate: 6.0
primary_arrival_rate: 6.0
secondary_rate: 3.0
primary_rate: 6.0
secondary_slow_rate: 0.5 # during a vacation
primary_slow_rate: 1.0
sleep_rate: 3.0 # of the timer that can end a vacation
awake_power: 100.0
sleep_power: 20.0 # during a vacation
wake_energy: 5.0
delay_weight: 1.0 # per job and unit time
energy_weight: 1.0
switch_weight: 0.0 # per wake-up, besides its energy
loss_weight: 10.0 # per primary user blocked
