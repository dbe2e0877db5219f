# class: qgym.systems.scheduling.tandem:Tandem
# decision: where flexible servers work
# order: 180
name: tandem
service_rates: [1.0, 1.0, 1.0] # one for each station
dedicated: [1] # servers; one value, or one for each station
flexibility: adjacent # none, adjacent, zoned or full
flexible: null # adjacent: servers for each pair of neighbours; full: in all; by default one per pair
zones: null # zoned: [first station, last station] for each flexible server
