# class: qgym.systems.scheduling.polling:FluidPolling
# decision: which station to visit next
# order: 220
name: fluid_polling
inflow_rates: [[0.5, 0.1], [0.1, 0.4], [0.05, 0.05]] # a row for each station, a rate for each phase
generator: [[-0.05, 0.05], [0.05, -0.05]]
service_rates: [1.0] # here and below: one value, or one for each station
switchovers: [{name: exponential, mean: 0.5}] # on leaving a station
holding_costs: [1.0]
