"""What a user passes, as named and checked rows or moments. `sources` is the way in."""
