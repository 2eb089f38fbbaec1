"""The squared Bures-Wasserstein distance d² between covariance matrices, and its derivatives.

Start with `transport`, which has the mathematics. The other files serve one use each:

    bures                       d² of two matrices, for autograd
    fixed_target                d² from one sample covariance to many models, for a fit
    low_rank, low_rank_float32  d² to a factor model, with its gradients, for a training step
    kept_transport              an approximation that reuses an earlier factorisation
    covariance_root             square roots of the model's covariance, for those training steps
    quadratic_distance          d² to second order, for the debiased loss
    between_rows, alignment     d² between two batches of rows
"""
