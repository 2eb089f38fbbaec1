# Direct BW beside the alternating solver and the original MDSEM loss, on the same data sets.
population: |
  f1 =~ 0.7*x1 + 0.7*x2 + 0.6*x3
  f2 =~ 0.8*x4 + 0.7*x5 + 0.6*x6
  f3 =~ 0.7*x7 + 0.6*x8 + 0.8*x9
  f1 ~~ 0.3*f2
  f3 ~ 0.4*f1 + 0.2*f2
model: |
  f1 =~ x1 + x2 + x3
  f2 =~ x4 + x5 + x6
  f3 =~ x7 + x8 + x9
  f3 ~ f1 + f2
sample_sizes: [200, 1000]
replications: 100
procedures:
  - {name: direct, solver: lbfgs, se: null, test: null}
  - {name: alternating, solver: alternating, se: null, test: null}
  - {name: MDSEM 0.01, estimator: mdsem_alpha, alpha: 0.01}
  - {name: MDSEM 0.1, estimator: mdsem_alpha, alpha: 0.1}
seed: 9
figures: [accuracy]
