# null takes the environment's value in tuned/lspi.yaml, or else the default in docs/lspi.md.
name: lspi
steps: null
round_steps: null
heuristic: null
validations: null
validation_jobs: null
keep: null
tensorboard: null
envs: null
exploration: null
temperature: null
units: null
horizon: null
ridge: null
damping: null
