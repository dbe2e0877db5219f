# For each environment, the settings that differ from the defaults of dqn.
sleep_timer: {steps: 300000}
