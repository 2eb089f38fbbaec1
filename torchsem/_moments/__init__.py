"""Sample moments (means and covariances), and each row's influence function for them.

A `FirstStage` computes one group's moments from its data, and a `Sample` holds those of all groups.
`_observation.summarise` builds both.
"""
