# @package _global_
# Size-aware dispatching against load, with tail percentiles in its report.
defaults:
  - override /env: dispatch

policies: [random, rr, jsq, lwl, sita, fpi_sita]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.load: 0.3,0.5,0.7,0.8,0.9
