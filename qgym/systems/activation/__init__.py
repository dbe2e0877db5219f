"""How many servers to keep active."""
