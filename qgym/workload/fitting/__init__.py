"""Size distributions and arrival processes fitted to a trace. docs/fitting.md has the methods."""
