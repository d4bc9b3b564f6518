"""The fast solver. Read `inference/algorithm_1.py` first, and then `step.py` beside it."""
