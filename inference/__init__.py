"""How we compute: Algorithm 1 as printed, the moments of x, fast EM, and the samplers."""
