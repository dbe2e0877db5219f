"""Exact methods: sparse (semi-)Markov decision processes, Markov chains and QBDs."""
