"""The marginal likelihood of ordered items, as in item response theory (Bock and Aitkin 1981).

Given the factors, a row's items are independent. So the row's likelihood is an integral over the
factors of a product over the items:

    L = f(y) ∫ φ(z) ∏ⱼ [F(uⱼ − bⱼᵀz) − F(lⱼ − bⱼᵀz)] dz

y is the row's continuous values, with the normal density f. z is what remains unknown of the
factors given y, scaled to the standard normal density φ. F is the link's distribution function, and
item j's answer lies between the limits lⱼ and uⱼ. bⱼ holds its slopes.

`equations` reads all that from a model, and `quadrature` takes the integral. `given_items` serves
the module's `log_prob`, `posterior` and `predict`, and `likelihood` serves a fit.
"""
