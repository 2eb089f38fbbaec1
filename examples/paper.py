"""The paper's empirical example: nine ability tests, three factors, three estimators."""

import pandas as pd

from torchsem import SEMModule
from torchsem.datasets import PAPER_MODEL, holzinger_swineford

# The paper treats z-scores as data. standardize=True gives the same estimates, with standard
# errors that also allow for the estimated deviations.
scores = holzinger_swineford().filter(regex="^x")
data = (scores - scores.mean()) / scores.std(ddof=0)
results = {
    name.upper(): SEMModule(PAPER_MODEL).fit(data, estimator=name) for name in ("bw", "ml", "gls")
}
print(results["BW"].summary(scale="latent"))


def side_by_side(table_of):
    tables = {name: table_of(result) for name, result in results.items()}
    columns = {
        name: t.set_index(t.lhs + " " + t.op + " " + t.rhs)[["est", "se"]]
        for name, t in tables.items()
    }
    return pd.concat(columns, axis=1).round(2).to_string()


print("\nEstimates, with factor variances 1:")
print(side_by_side(lambda result: result.estimates("latent")))
print("\nFactor correlations:")
print(side_by_side(lambda result: result.factor_correlations()))
print("\nFit indices:")
indices = pd.DataFrame({name: result.fit_indices() for name, result in results.items()})
print(indices.loc[["gfi", "agfi", "srmr", "rmsea"]].round(2).to_string())
