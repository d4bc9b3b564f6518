"""What `sample` returns: ArviZ's container, in the user's rows and units."""
