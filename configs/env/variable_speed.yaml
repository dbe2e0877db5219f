# class: qgym.systems.uncontrolled.variable_speed:VariableSpeed
# order: 260
name: variable_speed
load: null
arrival_rate: null # 1/350 unless this or load is given
sizes: {name: deterministic, mean: 100.0}
time_per_work: [2.0, 4.0] # one value, or one for each state
volatility: [0.4, 1.5] # the standard deviation of the time for one unit of work
switch_rates: [[0.0, 0.0008], [0.00125, 0.0]] # from the row's state to the column's
thresholds: [250.0, 400.0, 1000.0] # the t of each P(service > t) and P(sojourn > t)
