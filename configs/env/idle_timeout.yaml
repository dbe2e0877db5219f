# class: qgym.systems.sleep.idle_timeout:IdleTimeout
# decision: how long to stay awake when idle
# order: 170
name: idle_timeout
arrival_rate: 1.0
arrivals: {name: markov_modulated}
sizes: {name: exponential, mean: 1.0}
trace: null # {path: ..., time: ..., size: ...}; it replaces the three above
speed: 10.0
wake_delay: 0.5
wake_energy: 10.0 # besides busy_power during the delay
busy_power: 20.0
idle_power: 14.0
sleep_power: 1.0
timeouts: null # 1/16 to 8 break-even times; 0 and never are always added
history: 4 # idle periods in the observation
delay_weight: 1.0 # per job and unit time
energy_weight: 1.0
switch_weight: 0.0 # per wake-up, besides its energy
