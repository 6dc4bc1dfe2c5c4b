# A synthetic design: its numbers are plausible for acute stroke, but come from no trial.
name: stroke
title: Synthetic stroke trial, modified Rankin scale at day 90, 15% missing
n: [800]
response: mrs  # from 0 (no symptoms) to 6 (dead), so an odds ratio below 1 is a benefit
responder: "<=2"
treatment: arm

covariates:
  arm: {levels: [control, treated], allocation: [1, 1]}
  nihss: {distribution: gamma, a: 6, scale: 2.5, centred: true}  # severity at baseline: mean 15, SD 6

outcome:
  probabilities: [7, 12, 14, 17, 22, 10, 18]  # per cent, in the control arm
  odds_ratios: {arm: 0.65, nihss: 1.12}

missingness:
  slopes: {arm: 0.5}
  response: 0.3
missing_rate: 0.15
