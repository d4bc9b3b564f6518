"""How we compute: Gaussian moments, the β root, EM and the samplers."""
