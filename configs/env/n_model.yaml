# class: qgym.systems.scheduling.networks:NModel
# decision: which class the shared server serves
# order: 200
name: n_model
load: null # 0.9 unless this or arrival_rates is given; the published case is 0.95
arrival_rates: null # by default in the proportion 1.3 to 0.4
service_rates: [1.0, 0.5, 1.0] # server 1 on class 1, server 2 on class 1, server 2 on class 2
holding_costs: [3.0, 1.0] # per job and unit time
collaboration: false # whether both servers may work on a lone job of class 1
