"""Matrix-decomposition SEM, which alternates between the scores and θ."""
