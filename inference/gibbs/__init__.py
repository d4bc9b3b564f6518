"""The exact Gibbs sampler. Read `sampler.py` first."""
