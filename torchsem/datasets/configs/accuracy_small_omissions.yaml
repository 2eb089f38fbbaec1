# BW or ML? Their accuracy over random populations, when the model omits many small parameters.
population: |
  f1 =~ uniform(.4, .8)*x1 + uniform(.4, .8)*x2 + uniform(.4, .8)*x3 + uniform(.4, .8)*x4
  f2 =~ uniform(.4, .8)*x5 + uniform(.4, .8)*x6 + uniform(.4, .8)*x7 + uniform(.4, .8)*x8
  f3 =~ uniform(.4, .8)*x9 + uniform(.4, .8)*x10 + uniform(.4, .8)*x11 + uniform(.4, .8)*x12
  f1 ~~ uniform(.1, .6)*f2 + uniform(.1, .6)*f3
  f2 ~~ uniform(.1, .6)*f3
  # What the model leaves out: every cross-loading, and two minor factors.
  f1 =~ normal(0, .1)*x5 + normal(0, .1)*x6 + normal(0, .1)*x7 + normal(0, .1)*x8
  f1 =~ normal(0, .1)*x9 + normal(0, .1)*x10 + normal(0, .1)*x11 + normal(0, .1)*x12
  f2 =~ normal(0, .1)*x1 + normal(0, .1)*x2 + normal(0, .1)*x3 + normal(0, .1)*x4
  f2 =~ normal(0, .1)*x9 + normal(0, .1)*x10 + normal(0, .1)*x11 + normal(0, .1)*x12
  f3 =~ normal(0, .1)*x1 + normal(0, .1)*x2 + normal(0, .1)*x3 + normal(0, .1)*x4
  f3 =~ normal(0, .1)*x5 + normal(0, .1)*x6 + normal(0, .1)*x7 + normal(0, .1)*x8
  minor1 =~ normal(0, .15)*x1 + normal(0, .15)*x2 + normal(0, .15)*x3 + normal(0, .15)*x4
  minor1 =~ normal(0, .15)*x5 + normal(0, .15)*x6 + normal(0, .15)*x7 + normal(0, .15)*x8
  minor1 =~ normal(0, .15)*x9 + normal(0, .15)*x10 + normal(0, .15)*x11 + normal(0, .15)*x12
  minor2 =~ normal(0, .15)*x1 + normal(0, .15)*x2 + normal(0, .15)*x3 + normal(0, .15)*x4
  minor2 =~ normal(0, .15)*x5 + normal(0, .15)*x6 + normal(0, .15)*x7 + normal(0, .15)*x8
  minor2 =~ normal(0, .15)*x9 + normal(0, .15)*x10 + normal(0, .15)*x11 + normal(0, .15)*x12
model: |
  f1 =~ x1 + x2 + x3 + x4
  f2 =~ x5 + x6 + x7 + x8
  f3 =~ x9 + x10 + x11 + x12
sample_sizes: [100, 300, 1000]
replications: 1000
procedures:  # The others are compared with the first.
  - {name: ML, estimator: ml, se: null}
  - {name: BW, estimator: bw, se: null, test: null}
  - {name: BW scaled, estimator: bw_scaled, se: null, test: null}
  - {name: ULS, estimator: uls, se: null, test: null}
scale: all
seed: 7
figures: [accuracy]
