"""Sample moments, and each row's influence on them. `_observation.summarise` builds them."""
