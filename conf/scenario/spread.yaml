# A synthetic design in which the treatment moves patients to both ends of the scale. The true odds ratio
# is 1 and the win probability one half, yet the risk difference of the two highest levels is 0.1.
name: spread
title: Arms that differ in spread only, 25% missing at random
n: [300, 600]
responder: ">=3"
treatment: arm

covariates:
  arm: {levels: [control, treated], allocation: [1, 1]}
  baseline: {distribution: norm}

outcome:
  probabilities:
    control: [10, 20, 40, 20, 10]
    treated: [20, 20, 20, 20, 20]
  slopes: {baseline: 0.8}

missingness:
  slopes: {baseline: 0.5}
missing_rate: 0.25

fitted:
  missingness: [arm, baseline]  # as `analyze` fits it
