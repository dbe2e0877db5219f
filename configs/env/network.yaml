# class: qgym.systems.scheduling.networks:Network
# decision: which class a server serves, in any multiclass network
# order: 185
name: network
# reentrant_1, reentrant_2, five_by_five or hospital. What is given below replaces that part of it.
# Without a layout or service_rates, the network is a small repair shop with rework.
layout: null
stations: null # of a re-entrant layout; 2 unless given
arrival_rates: null # by class, or a row of those for each period
durations: null # of the periods; with one for each they repeat, with one fewer the last stays
load: null # scales the arrival rates to this load of the bottleneck
service_rates: null # server by class; 0 where it cannot serve
routing: null # class by class, as probabilities; the rest of a row leaves
holding_costs: null # per job and unit time; one value or one for each class; 1 unless given
pools: null # identical servers in each row of service_rates; 1 unless given
abandonment_rates: [0.0] # of each waiting job; one value, or one for each class
service_scv: [1.0] # 2.28 is an even mixture of 1.8 and 0.2 times the mean
services: null # in place of service_scv: phase-type shapes, such as {name: erlang, phases: 3}
arrival_scv: [1.0] # of the gaps between a class's arrivals; 1 is Poisson
preemptive: true
idling: false # whether a server may idle while a job waits for it
