# class: qgym.systems.dispatching.power_of_d:PowerOfD
# decision: which class's server gets a job
# order: 70
name: power_of_d
servers: 40
speeds: [2.0, 1.0] # one for each class; scaled so that the mean server has speed 1
fractions: [1.0] # the relative sizes of the classes; one value makes them equal
choices: 2 # d, the servers sampled in a class
load: 0.8
sizes: {name: exponential, mean: 1.0}
