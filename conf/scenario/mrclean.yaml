# MR CLEAN's counts of the modified Rankin scale at 90 days (Berkhemer et al. 2015, N Engl J Med 372:11-20),
# as the R package CORPlot has them. The odds are not proportional: the arms hardly differ in deaths.
# The trial had no missing responses; the missingness here is synthetic.
name: mrclean
title: MR CLEAN's shares of the modified Rankin scale, 15% deleted completely at random
n: [500]
response: mrs  # from 0 (no symptoms) to 6 (dead), so an odds ratio below 1 is a benefit
responder: "<=2"
treatment: arm

covariates:
  arm: {levels: [control, intervention], allocation: [267, 233]}

outcome:
  probabilities:
    # 1, 15, 35, 44, 81, 32, 59 of 267
    control: [0.0037453, 0.0561798, 0.1310861, 0.1647940, 0.3033708, 0.1198502, 0.2209738]
    # 6, 21, 49, 43, 52, 13, 49 of 233
    intervention: [0.0257511, 0.0901288, 0.2103004, 0.1845494, 0.2231760, 0.0557940, 0.2103004]

missing_rate: 0.15

fitted:
  missingness: [arm]  # as `analyze` fits it
