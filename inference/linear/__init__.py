"""The Gaussian posterior of x at fixed hyperparameters: exact, or matrix-free."""
