# Picks the agent that suits the system. Any setting of that agent may be added.
name: auto
