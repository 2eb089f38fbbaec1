"""Functions of the free parameters θ that a result reports, such as standardised estimates."""
