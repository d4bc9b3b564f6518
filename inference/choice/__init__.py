"""`prior="auto"`: choosing one model by how well it predicts measurements that it has not seen."""
