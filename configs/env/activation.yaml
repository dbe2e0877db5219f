# class: qgym.systems.activation.activation:Activation
# decision: when to start and stop servers
# order: 80
name: activation
arrival_rate: 3.0
mean_service: 2.0
service_scv: 1.0 # other values bring hidden Coxian phases
retrial_rate: 1.0 # of each customer in orbit
holding_cost: 10.0 # per customer in orbit and unit time
idle_cost: 20.0 # per idle active server and unit time
busy_cost: 25.0 # per busy server and unit time
setup_cost: 500.0 # per activation
max_servers: 20
max_orbit: 20 # null for no limit
loss_cost: 0.0 # per customer rejected with all servers busy and the orbit full
abandonment_rate: 0.0 # of each customer in orbit
abandonment_cost: 0.0
arrival_profile: [1.0] # relative arrival rates of the periods of a cycle
cycle_length: 24.0 # the mean time of one cycle
show_phases: false
