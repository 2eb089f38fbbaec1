# The paper's Simulation 3: small samples from a population that the model misses.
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
  # What the fitted model leaves out:
  f2 =~ 0.25*x1 + 0.25*x2
  f3 =~ -0.25*x5 + -0.25*x6
  f4 =~ 0.25*x9 + 0.25*x10
  f1 ~ 0.25*f2
  x1 ~~ 0.25*x5
  x5 ~~ 0.25*x9
  x9 ~~ 0.25*x13
model: |
  f1 =~ x1 + x2 + x3 + x4
  f2 =~ x5 + x6 + x7 + x8
  f3 =~ x9 + x10 + x11 + x12
  f4 =~ x13 + x14 + x15 + x16
  f1 + f2 + f3 ~ f4
sample_sizes: [30, 40, 50, 60, 70, 80, 90, 100]
replications: 100
procedures:
  - {name: BW, estimator: bw, se: null}
  - {name: ML, estimator: ml, bounds: false, se: null}
  - {name: GLS, estimator: gls, bounds: false, se: null}
  - {name: ML bounded, estimator: ml, se: null}
  - {name: GLS bounded, estimator: gls, se: null}
seed: 3
condition_numbers: true
figures: [stability, condition]
