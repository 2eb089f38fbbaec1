"""Model text or masks, turned into an immutable parameter table. No torch."""
