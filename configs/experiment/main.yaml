# @package _global_
# Baselines, the optimum and a freshly trained PPO agent on two unequal servers.
defaults:
  - override /env: routing

agents: [ppo]
