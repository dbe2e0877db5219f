# class: qgym.systems.sleep.clustered:ClusteredSleep
# decision: when spare VMs sleep and wake
# order: 130
name: clustered_sleep
base_servers: 40 # Module I, always awake
spare_servers: 10 # Module II
arrival_rate: 7.0
base_rate: 0.2
spare_rate: 0.1
sleep_rate: 0.5 # of each sleeping VM's timer
awake_power: 0.5 # of each spare VM
sleep_power: 0.1
wake_energy: 0.0
listen_energy: 0.15 # at each expiry of a timer
migration_energy: 0.5
delay_weight: 0.25 # per job and unit time
energy_weight: 1.0
switch_weight: 0.0 # per wake-up, besides its energy
