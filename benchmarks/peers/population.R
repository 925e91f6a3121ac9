# Run population.jags for a given time. Usage: Rscript population.R FOLDER MODEL SECONDS
# The folder holds inputs.R, which benchmarks/population.py writes, and gets a CSV file per chain.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
source("inputs.R")
clock <- function() sum(proc.time()[c("user.self", "sys.self")])
seconds <- as.numeric(arguments[3])
names <- c("theta", "log_a", "b", "abundance")

model <- jags.model(arguments[2], data, inits, n.chains = length(inits), n.adapt = 0, quiet = TRUE)
# The chains start at posterior draws, so they need no burn-in. Tuning is not charged either.
began <- clock()
while (clock() - began < seconds / 4) adapt(model, 2, progress.bar = "none")
invisible(adapt(model, 0, end.adaptation = TRUE))

kept <- vector("list", length(inits))
began <- clock()
while (clock() - began < seconds || NROW(kept[[1]]) < 10) {
  block <- coda.samples(model, names, 5, progress.bar = "none")
  kept <- Map(rbind, kept, lapply(block, as.matrix))
}
cat(clock() - began, "\n")
for (i in seq_along(kept)) write.csv(kept[[i]], sprintf("chain%d.csv", i), row.names = FALSE)

# With every unknown given as data, JAGS computes the population of the first start.
given <- inits[[1]][!startsWith(names(inits[[1]]), ".")]
fixed <- jags.model(arguments[2], c(data, given), n.adapt = 0, quiet = TRUE)
found <- jags.samples(fixed, c("abundance", "expected_catch"), 1, progress.bar = "none")
cat(found$abundance, found$expected_catch, "\n")
