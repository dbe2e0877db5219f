# For each environment, settings for every agent. An agent's own file here goes on top.
# Where queues are long and steps are cheap, validation can afford to be sharper.
routing: {validation_jobs: 3000000}
activation: {validation_jobs: 1000000}
criss_cross: {validation_jobs: 1000000}
n_model: {validation_jobs: 2000000}
