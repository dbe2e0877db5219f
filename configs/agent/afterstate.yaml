# null takes the environment's value in tuned/afterstate.yaml, or else the default in docs/agents.md.
name: afterstate
steps: null
round_steps: null
heuristic: null
validations: null
validation_jobs: null
keep: null
tensorboard: null
warm_start: null
envs: null
exploration: null
units: null
contrast: null
horizon: null
ridge: null
damping: null
use_rates: null
