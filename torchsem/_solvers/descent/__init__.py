"""Quasi-Newton minimisation in any coordinates. `cycles` drives the others."""
