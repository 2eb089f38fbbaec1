"""Sample moments, and each row's influence on them. `summarise` is the way in."""
