"""Matrix-decomposition SEM (MDSEM), which alternates between factor scores and parameters.

`alternating` minimises the single loss whose minimum is the Bures-Wasserstein estimate.
`original_mdsem` minimises the earlier loss, which has a separate term for the paths.
"""
