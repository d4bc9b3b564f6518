"""Whether the model suits the data: cheap checks that every fit makes of itself."""
