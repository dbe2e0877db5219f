# class: qgym.systems.uncontrolled.correlated_capacity:CorrelatedCapacity
# order: 250
name: correlated_capacity
load: null # 0.75 unless this, arrival_rate or batches is given
arrival_rate: null # Poisson arrivals per slot
batches: null # the weights of 0, 1, ... arrivals in a slot
demands: [0.0, 0.0, 1.0] # the weights of 1, 2, ... work units
demand_tail: 0.0 # each further weight is this multiple of the one before
transitions:
  - [0.9, 0.1, 0.0, 0.0, 0.0]
  - [0.1, 0.8, 0.1, 0.0, 0.0]
  - [0.0, 0.1, 0.8, 0.1, 0.0]
  - [0.0, 0.0, 0.1, 0.8, 0.1]
  - [0.0, 0.0, 0.0, 0.1, 0.9]
capacities: # the weights of 0, 1, ... work units, for each state or each pair of states
  - [1.0]
  - [0.0, 1.0]
  - [0.0, 0.0, 1.0]
  - [0.0, 0.0, 0.0, 1.0]
  - [0.0, 0.0, 0.0, 0.0, 1.0]
thresholds: [1, 10, 30, 100] # the n of each P(delay > n)
