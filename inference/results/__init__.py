"""What `fit`, `approximate` and `sample` return, in the user's rows and units."""
