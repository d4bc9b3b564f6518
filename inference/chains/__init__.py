"""Markov chains of either sampler: their target, their length and their diagnostics."""
