# null takes the environment's value in tuned/search.yaml, or else the default in docs/agents.md.
name: search
steps: null
round_steps: null
heuristic: null
validations: null
validation_jobs: null
keep: null
tensorboard: null
policy: null
tune: null
warm_start: null
history: null
rollout: null
spread: null
learning_rate: null
momentum: null
