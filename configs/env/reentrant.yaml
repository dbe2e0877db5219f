# class: qgym.systems.scheduling.networks:Reentrant
# decision: which class each station serves
# order: 210
name: reentrant
stations: 2 # with three classes each
arrival_rate: 0.06428571428571428 # 9/140, of class 1 and of class 3
# Three for each station; a shorter list repeats along the line.
service_rates: [0.125, 0.5, 0.25, 0.16666666666666666, 0.14285714285714285, 1.0]
holding_costs: [1.0] # per job and unit time; one value, or one for each class
idling: false # whether a station may hold back jobs that would stay in the network
