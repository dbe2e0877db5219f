"""When to sleep, slow down and wake."""
