# Sample Schnute and Haigh's case 4 with JAGS. Usage: Rscript posterior.R FOLDER DRAWS SEED
# It takes jaxcc's short cut for the oldest ages, and writes the draws for one ESS estimator.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
numbers <- function(name) scan(name, quiet = TRUE)
clock <- function() proc.time()[["elapsed"]]

text <- "model {
  Z ~ dunif(0, 5)
  beta_k ~ dunif(0, 1)
  alpha ~ dunif(2, 25)
  rho1 ~ dunif(0, 20)
  rho2 ~ dunif(0, 20)
  tau ~ dunif(0, 5)
  n ~ dunif(10, 1000)
  decay <- -0.5 / (tau * tau)
  for (a in 1:ages) {
    base[a] <- exp(-Z * (a - 1)) * (1 + rho1 * exp(decay * near1[a]) + rho2 * exp(decay * near2[a]))
  }
  for (a in 1:ramp) { weight[a] <- base[a] * (1 - (1 - beta_k) * pow(1 - (a - 1) / ramp, alpha)) }
  for (a in (ramp + 1):ages) { weight[a] <- base[a] }
  weight[ages + 1] <- (exp(-Z * ages) - exp(-Z * span)) / (1 - exp(-Z))
  for (i in 1:groups) { mass[i] <- sum(weight[first[i]:last[i]]) }
  y ~ ddirch(mass * (n / sum(mass)))
}"
group <- numbers("groups.csv")
design <- numbers("design.csv")  # ramp, span, then the anomalies
y <- numbers("observed.csv")
first <- match(seq_along(y) - 1, group)
age <- seq_along(group) - 1
data <- list(y = y / sum(y), groups = length(y), ages = length(group), ramp = design[1],
             span = design[2], first = first, last = c(first[-1] - 1, length(group) + 1),
             near1 = (age - design[3])^2, near2 = (age - design[4])^2)
names <- c("Z", "beta_k", "alpha", "rho1", "rho2", "tau", "n")
start <- as.list(setNames(numbers("start.csv"), names))
inits <- lapply(1:4, function(i) {
  c(start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 4 * as.integer(arguments[3]) + i)
})

began <- clock()
model <- jags.model(textConnection(text), data, inits, n.chains = 4, n.adapt = 0, quiet = TRUE)
compiled <- clock()
invisible(adapt(model, 1000, end.adaptation = TRUE, progress.bar = "none"))
draws <- coda.samples(model, names, as.integer(arguments[2]), progress.bar = "none")
cat(compiled - began, clock() - compiled, format(jags.version()))
write.table(as.matrix(draws)[, names], "draws.csv", sep = ",", row.names = FALSE, col.names = FALSE)
