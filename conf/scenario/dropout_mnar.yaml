# Patients leave because of how they are now, which nobody observes.
defaults: [dropout_mar, _self_]
name: dropout_mnar
title: Four visits, dropout that depends on the unobserved response, 30% missing at the last

missingness:
  previous: 0
  response: 1
