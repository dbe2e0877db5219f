# For each environment, the settings that differ from the defaults of a2c.
sleep_timer: {steps: 300000}
