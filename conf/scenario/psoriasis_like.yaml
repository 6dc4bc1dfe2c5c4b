# The design of the synthetic trial (simstudy/trial/synthetic.py), with its true coefficients.
# No covariate predicts the score well, so the data say little about how missingness depends on it.
name: psoriasis_like
title: Synthetic psoriasis trial, three arms and weak covariates, 13.5% missing
n: [960]
response: score  # from 0 (clear) to 4 (severe)
responder: "<=1"
treatment: arm

covariates:
  arm: {levels: [placebo, 5 mg, 10 mg], allocation: [196, 383, 381]}
  age: {distribution: beta, a: 2.6, b: 3.2, loc: 18, scale: 62, centred: true}
  sex: {levels: [female, male], probabilities: [0.32, 0.68]}
  # These two have the trial's means and SDs, but are drawn independently of sex and age.
  weight: {distribution: lognormal, meanlog: 4.452, sdlog: 0.22, centred: true}
  onset: {distribution: gamma, a: 2.34, loc: 1, scale: 6.44, centred: true}

outcome:
  intercepts: [3.2, 1.6, 0.3, -1.6]
  slopes:
    arm: {5 mg: -1.3, 10 mg: -1.9}
    age: -0.005
    sex: {male: 0.2}
    weight: 0.01
    onset: -0.01

missingness:
  slopes:
    arm: {5 mg: -1.8, 10 mg: -2.5}
  response: 1.2
missing_rate: 0.135

fitted:
  missingness: [arm, age, sex, weight, onset]  # as `analyze` fits it
