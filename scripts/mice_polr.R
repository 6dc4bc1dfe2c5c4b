# Impute the schizophrenia trial's visits with mice and polr, and pool the fits to week 6.
#
#     Rscript scripts/mice_polr.R schizophrenia_visits.csv IMPUTATIONS
#
# Prints the CPU seconds, and the estimate and standard error of `drug`.

suppressPackageStartupMessages({
  library(MASS)
  library(mice)
})
arguments <- commandArgs(trailingOnly = TRUE)
wide <- reshape(read.csv(arguments[1]), direction = "wide", idvar = c("id", "drug"), timevar = "week")
visits <- paste0("severity.", c(0, 1, 3, 6))
wide <- data.frame(drug = wide$drug, lapply(wide[visits], ordered))

seconds <- system.time({
  imputed <- mice(wide, m = as.integer(arguments[2]), method = c("", rep("polr", 4)), seed = 1, printFlag = FALSE)
  fits <- lapply(complete(imputed, "all"), function(data) polr(severity.6 ~ drug, data, Hess = TRUE))
  pooled <- pool.scalar(sapply(fits, coef), sapply(fits, function(fit) vcov(fit)["drug", "drug"]))
})
cat(seconds[["user.self"]] + seconds[["sys.self"]], pooled$qbar, sqrt(pooled$t), "\n")
