"""Service times from logged response times. docs/service-times.md describes the methods."""
