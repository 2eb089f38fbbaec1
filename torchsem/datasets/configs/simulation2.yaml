# The paper's Simulation 2: coverage of 95% intervals.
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
sample_sizes: [100, 300, 500, 1000]
replications: 1000
procedures:
  - {name: BW, estimator: bw}
  - {name: ML, estimator: ml, bounds: false}
  - {name: GLS, estimator: gls, bounds: false}
  - {name: ML bounded, estimator: ml}
  - {name: GLS bounded, estimator: gls}
seed: 2
figures: [coverage]
