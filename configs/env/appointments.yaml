# class: qgym.systems.dispatching.appointments:Appointments
# decision: whether to reschedule a customer
# order: 50
name: appointments
service_rates: [1.0, 1.0, 1.0]
load: null # 0.8 unless this or interval is given
interval: null # the length of a slot
delay: waiting # or sojourn: the time that costs and the deadline refer to
deadline: null # a customer pays 1 if the delay is longer
holding_cost: null # per unit of delay; 1 without a deadline and 0 with one
penalty: 5.0 # for sending a customer to another server
