# Fit the Beta random-effects catch curve with JAGS. Usage: Rscript random_effects.R FOLDER
# The folder holds N.csv and T.csv, with a row for each data set. The run is the paper's: two
# chains of 15,000 draws after 5,000 of burn-in. Summarising the draws is not timed.
suppressMessages(library(rjags))
setwd(commandArgs(trailingOnly = TRUE)[1])
numbers <- function(name) unname(as.matrix(read.csv(name, header = FALSE)))
fish <- numbers("N.csv")
ages <- numbers("T.csv")

# Written for the death rate 1 - S, so that JAGS finds its conjugate Beta sampler.
code <- "model {
  for (j in 1:length(N)) {
    dead[j] ~ dbeta(tau * (1 - S_star), tau * S_star)
    total[j] ~ dnegbin(dead[j], N[j])
  }
  S_star ~ dbeta(0.5, 0.5)
  tau ~ dgamma(0.001, 0.001)
}"

seconds <- 0
results <- NULL
for (i in seq_len(nrow(fish))) {
  start <- function(chain) list(
    S_star = sum(ages[i, ]) / sum(ages[i, ] + fish[i, ]), tau = 30,
    .RNG.name = "base::Mersenne-Twister", .RNG.seed = 2 * i + chain
  )
  seconds <- seconds + system.time({
    model <- jags.model(textConnection(code), list(N = fish[i, ], total = ages[i, ]),
                        lapply(1:2, start), n.chains = 2, n.adapt = 1000, quiet = TRUE)
    update(model, 4000, progress.bar = "none")
    draws <- jags.samples(model, c("S_star", "tau", "dead"), 15000, progress.bar = "none")
  }, gcFirst = FALSE)[["elapsed"]]
  process <- sqrt(draws$S_star * (1 - draws$S_star) / (draws$tau + 1))
  results <- rbind(results, c(mean(draws$S_star), mean(process), 1 - apply(draws$dead, 1, mean)))
}
write.table(results, "fits.csv", sep = ",", row.names = FALSE, col.names = FALSE)
cat(seconds, format(jags.version()), "\n")
