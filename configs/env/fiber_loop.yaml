# class: qgym.systems.communication.fiber_loop:FiberLoop
# decision: send a packet or recirculate it
# order: 230
name: fiber_loop
load: 0.7
sizes: {name: uniform, low: 0.0, high: 1.0} # none may exceed loop_length
loop_length: 1.0
loops: null # unlimited
recirculations: 4 # the most passes of one packet; null is unlimited
loss_by: count # or size; without either limit the cost is the mean delay
shown: 6 # buffered packets in the observation
