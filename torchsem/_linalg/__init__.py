"""The Bures-Wasserstein distance and other matrix tools. Nothing here knows of SEM."""
