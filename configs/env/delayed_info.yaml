# class: qgym.systems.dispatching.delayed_info:DelayedInfo
# decision: hold or send a job, on late news
# order: 60
name: delayed_info
servers: 2
service_rate: 1.0
load: null # 0.5 unless this or arrival_rate is given
arrival_rate: null
delay: 0.2 # the mean time that news of a completion takes
delay_scv: 1.0 # 1 is exponential and 0 is fixed
arrival_delay: 0.0 # the mean time until the controller learns of an arrival
arrival_delay_scv: 1.0
