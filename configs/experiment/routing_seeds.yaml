# @package _global_
# How much a trained agent's cost depends on its seed.
defaults:
  - override /env: routing

policies: [optimal, sed, fpi]
agents: [ppo]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(5)
