# class: qgym.systems.uncontrolled.wlan:Wlan
# order: 270
name: wlan
density: 0.05 # nodes per unit area
distance: 10.0 # from the transmitter to the receiver
path_loss: 4.0
sinr_threshold: 3.1623 # 5 dB
window: null # 63 unless this or backoff is given
backoff: null # the weights of the counters 1, 2, ...
noise: null # a distribution, such as {name: deterministic, mean: 1.0e-5}
radius: null # of the disc that holds the nodes; null is the whole plane
