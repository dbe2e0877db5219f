"""Least-squares policy iteration from samples alone. docs/lspi.md has the method."""
