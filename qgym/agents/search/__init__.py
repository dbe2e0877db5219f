"""Direct policy search: evolution strategies on compiled policies."""
