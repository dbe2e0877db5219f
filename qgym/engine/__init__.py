"""Compiled simulation: what a system and a policy are, and how they are run."""
