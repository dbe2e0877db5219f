"""Composition of each job's config from YAML files and `key=value` arguments."""
