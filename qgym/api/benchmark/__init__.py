"""The benchmark: entries, their runs and their statistics."""
