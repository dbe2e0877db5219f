# For each environment, the settings that differ from the defaults of ppo.
sleep_timer: {steps: 300000}
