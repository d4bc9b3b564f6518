"""The fast posterior: expectation propagation (EP) on the model that EM solves."""
