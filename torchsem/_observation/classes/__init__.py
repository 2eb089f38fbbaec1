"""Latent classes: groups whose labels nobody observed (McLachlan and Peel 2000).

A row's density is Σₖ πₖ fₖ, where fₖ is its density under class k's parameters, and the shares πₖ
may depend on its covariates. `model` has the observation model, `likelihood` the likelihood of a
data set, and `starts` and `search` find its best maximum among many. `order` numbers the classes.
"""
