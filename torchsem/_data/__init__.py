"""Named observations, turned into sample moments and each row's influence on them."""
