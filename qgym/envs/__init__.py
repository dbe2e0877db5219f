"""Gymnasium environments over any system."""
