# @package _global_
# How far each routing heuristic falls behind the optimum as the load grows.
defaults:
  - override /env: routing

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.load: 0.3,0.5,0.7,0.8,0.9
