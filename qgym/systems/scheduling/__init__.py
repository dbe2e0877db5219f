"""Which work each server takes up."""
