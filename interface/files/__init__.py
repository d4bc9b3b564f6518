"""Reading problems, and saving and loading results."""
