# Griffith et al.'s Table 3 as a plain loop over curves. Usage: Rscript survival_bias.R CURVES
curves <- as.integer(commandArgs(trailingOnly = TRUE)[1])
set.seed(1)
began <- proc.time()[["elapsed"]]
means <- c()
for (S in c(0.6, 0.75, 0.9)) for (sigma in c(0, 0.05, 0.25)) {
  found <- matrix(NA_real_, curves, 4)
  for (i in seq_len(curves)) {
    rates <- plogis(qlogis(S) + rnorm(50, 0, sigma))
    counts <- numeric(50)
    alive <- 100
    for (age in 1:50) {
      counts[age] <- alive <- rbinom(1, alive, rates[age])
      if (alive == 0) break
    }
    N <- sum(counts)
    ages <- sum(0:49 * counts)
    unbiased <- ages / (N + ages - 1)
    bayes <- (ages + 0.5) / (N + ages + 0.5)
    found[i, ] <- c(unbiased, sqrt(unbiased * (unbiased - (ages - 1) / (N + ages - 2))),
                    bayes, sqrt(bayes * (1 - bayes) / (N + ages + 1.5)))
  }
  means <- c(means, mean(found[, 1]))
}
cat(proc.time()[["elapsed"]] - began, means)
