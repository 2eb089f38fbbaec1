"""The Bures-Wasserstein distance. `transport` has its mathematics, and `low_rank` a fast twin."""
