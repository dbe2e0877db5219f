# For each environment, the settings that differ from the defaults of afterstate.
# In these two a switch pays off only over a long time, and exploring adds switching costs.
activation: {steps: 6000000, horizon: 1000, exploration: 0.01}
channel_vacation: {steps: 6000000, horizon: 1000, exploration: 0.01}
delayed_info: {steps: 3000000, units: 96}
reentrant: {steps: 1000000} # a step costs several times as much here
