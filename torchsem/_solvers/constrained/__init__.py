"""Minimisation under constraints or a penalty."""
