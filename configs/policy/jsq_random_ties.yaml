# Join the shortest queue, with ties broken at random.
name: jsq
ties: random
