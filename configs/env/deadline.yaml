# class: qgym.systems.dispatching.deadline:Deadline
# decision: which server gets a job with a deadline
# order: 30
name: deadline
service_times: [1.0, 4.0]
load: null # 0.8 unless this or arrival_rate is given
arrival_rate: null
class_shares: [1.0] # this and the next three: one entry for each class, or one for all
deadlines: [[4.0]] # a class may have several
violation_costs: [[1.0]] # for each deadline that a job misses
weights: [{name: deterministic, mean: 1.0}] # a job's random factor on its violation costs
weights_known: true # whether the dispatcher sees that factor
deadline_on: waiting # or sojourn
waiting_cost: 0.0 # per unit of waiting time; above zero, no unstable policy is cheap
