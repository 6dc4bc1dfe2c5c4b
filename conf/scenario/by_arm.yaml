# Patients who leave the drug are doing badly, and those who leave placebo are not.
# Every method that fits one slope of the response for both arms has the wrong model.
name: by_arm
title: Missing not at random in the treated arm only, 25% missing
n: [300, 600]
response: severity
responder: "<=1"
treatment: drug

covariates:
  drug: {allocation: [1, 1]}
  baseline: {distribution: norm}

outcome:
  probabilities: [0.1, 0.2, 0.3, 0.25, 0.15]
  slopes: {drug: -0.4, baseline: 1}

missingness:
  slopes: {drug: -2}
  response_by_arm: {0: 0, 1: 1}
missing_rate: 0.25

fitted:
  missingness: [drug, baseline]  # as `analyze` fits it
