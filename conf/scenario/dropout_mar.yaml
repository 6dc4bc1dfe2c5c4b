# Patients leave after a bad visit, and more often on the drug.
# The last visit is missing at random given the earlier ones, but not given the covariates alone.
name: dropout_mar
title: Four visits, dropout after a bad visit, 30% missing at the last
n: [300, 600]
response: severity
responder: "<=1"
treatment: drug

covariates:
  drug: {allocation: [1, 1]}
  baseline: {distribution: norm}

outcome:
  probabilities: [0.1, 0.2, 0.3, 0.25, 0.15]
  slopes: {drug: -0.6, baseline: 0.6}
visits: {effect: [0.25, 0.5, 0.8, 1], correlation: 0.8}

missingness:
  slopes: {drug: 1.5}
  previous: 1
  response: 0
missing_rate: 0.3

fitted:
  missingness: [drug, baseline]  # as `analyze` fits it
