# A synthetic design from a generator, simstudy/example_generator.py.
# The fitted model has the wrong link and leaves out the sites.
name: probit_sites
title: Probit errors and random site effects, 25% missing
n: [200, 400]
levels: 5
responder: ">=3"
treatment: trt

generator:
  _target_: simstudy.example_generator.probit_sites
  effect: 0.3
  tau: 0.5  # the standard deviation of the sites' effects
  _null_: {effect: 0}  # for the type I error in `power`

missingness:
  slopes: {trt: 0.5}
  response: -0.5
missing_rate: 0.25

fitted:
  outcome: [trt, baseline]
  missingness: [trt, baseline]  # as `analyze` fits it
