# class: qgym.systems.activation.capacity:Capacity
# decision: add, drop or keep a server each period
# order: 90
name: capacity
arrival_rate: 2.0 # per period, which is one service time
server_cost: 1.0 # per server and period
loss_cost: 5.0 # per customer lost
setup_cost: 1.0 # per server added
