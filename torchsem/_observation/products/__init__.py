"""Latent interactions, such as `y ~ f:g`, measured by centred products of the factors' items."""
