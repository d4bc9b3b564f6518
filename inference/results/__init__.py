"""What `fit` and `approximate` return, in the user's rows and units."""
