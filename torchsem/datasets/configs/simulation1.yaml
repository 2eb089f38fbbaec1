# The paper's Simulation 1: squared bias and variance under a correct model.
population: |
  f1 =~ 0.6*x1 + 0.7*x2 + 0.6*x3 + 0.7*x4
  f2 =~ -0.6*x5 + -0.7*x6 + -0.6*x7 + -0.7*x8
  f3 =~ 0.3*x9 + 0.4*x10 + 0.3*x11 + 0.4*x12
  f4 =~ 0.6*x13 + 0.7*x14 + 0.6*x15 + 0.7*x16
  f1 ~ 0.4*f4
  f2 ~ -0.4*f4
  f3 ~ 0.4*f4
  f1 ~~ 1*f1 + 0.4*f2 + 0.4*f3
  f2 ~~ 1*f2 + 0.4*f3
  f3 ~~ 1*f3
model: |
  f1 =~ x1 + x2 + x3 + x4
  f2 =~ x5 + x6 + x7 + x8
  f3 =~ x9 + x10 + x11 + x12
  f4 =~ x13 + x14 + x15 + x16
  f1 + f2 + f3 ~ f4
sample_sizes: [100, 200, 300, 400, 500, 600, 700, 800, 900, 1000]
replications: 100
procedures:
  - {name: BW, estimator: bw, se: null, test: null}
  - {name: ML, estimator: ml, bounds: false, se: null, test: null}
  - {name: GLS, estimator: gls, bounds: false, se: null, test: null}
  - {name: ML bounded, estimator: ml, se: null, test: null}
  - {name: GLS bounded, estimator: gls, se: null, test: null}
seed: 1
figures: [bias_variance]
