"""From the user's arguments to standard linear models, and the way back."""
