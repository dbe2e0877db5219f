"""Queues whose blocked customers try again."""
