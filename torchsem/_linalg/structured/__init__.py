"""Matrices whose form saves work: by blocks, or of low rank beside a diagonal."""
