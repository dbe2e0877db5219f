"""Run folders: how results are written and read back."""
