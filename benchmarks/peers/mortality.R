# Fit Millar's catch curve with lme4. Usage: Rscript mortality.R FOLDER
# counts.csv has a row for each curve, from its first fully selected age. Each gets zeros up to
# three times its oldest age, and a normal effect at each age. Only the fit and its standard error
# are timed, and lme4's checks of the derivatives are off, which makes it quicker.
suppressMessages(library(lme4))
setwd(commandArgs(trailingOnly = TRUE)[1])
counts <- unname(as.matrix(read.csv("counts.csv", header = FALSE)))
first_age <- as.integer(commandArgs(trailingOnly = TRUE)[2])
control <- glmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")

fit_one <- function(catch) {
  oldest <- max(which(catch > 0)) + first_age - 1
  age <- first_age:(3 * oldest)
  catch <- c(catch, numeric(length(age)))[seq_along(age)]
  fit <- glmer(catch ~ age + (1 | cohort), data.frame(catch, age, cohort = factor(age)),
               family = poisson, control = control)
  c(-fixef(fit)[[2]], sqrt(vcov(fit)[2, 2]))
}

invisible(fit_one(counts[1, ]))
seconds <- system.time(fits <- suppressWarnings(apply(counts, 1, fit_one)))[["elapsed"]]
write.table(t(fits), "fits.csv", sep = ",", row.names = FALSE, col.names = FALSE)
cat(seconds, format(packageVersion("lme4")), "\n")
