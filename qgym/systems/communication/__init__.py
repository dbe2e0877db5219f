"""Optical buffers and shared radio channels."""
