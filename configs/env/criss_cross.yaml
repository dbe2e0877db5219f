# class: qgym.systems.scheduling.networks:CrissCross
# decision: which class a station serves
# order: 190
name: criss_cross
arrival_rate: 0.6 # of class 1, and of class 3
downstream_rate: 1.0 # server 2 on class 2
service_rates: [2.0, 2.0] # server 1 on class 1 and on class 3
holding_costs: [1.0] # per job and unit time; one value, or one for each class
idling: true # whether server 1 may hold class 1 back while class 3 is empty
