"""Functions of θ that a result reports."""
