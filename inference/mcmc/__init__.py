"""Samplers of the full posterior, their diagnostics, and ArviZ's container for their draws."""
