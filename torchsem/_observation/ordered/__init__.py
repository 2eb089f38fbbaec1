"""The first stage for ordered items: `margins` one variable at a time, then `pairs`."""
