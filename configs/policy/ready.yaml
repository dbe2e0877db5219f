# The trained policy that ships for this system.
name: ready
