# Fit LN1, LN2, LN3 and LN3m to each data set. Usage: Rscript likelihoods.R FOLDER paper|tuned|tmb
# "paper" is the paper's method: A9 year by year with dense matrices, ARMAacf, and nlm over every
# weighting parameter. "tuned" also profiles sigma out (A11), and takes all years in one product.
# The folder holds likelihoods.cpp and the CSV files that benchmarks/likelihoods.py writes.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
clock <- function() proc.time()[["elapsed"]]
numbers <- function(name) unname(as.matrix(read.csv(name, header = FALSE)))

expected <- numbers("expected.csv")
observed <- numbers("observed.csv")  # one data set under another
n <- numbers("n.csv")[, 1]
years <- nrow(expected)
bins <- ncol(expected)
weights <- sqrt(mean(n) / n)
freedom <- years * (bins - 1)
K <- cbind(diag(bins - 1), -1)

bounded <- function(x) 0.999 * tanh(x)
forms <- list(
  list(start = numeric(0), rho = function(x) c(1, rep(0, bins - 1))),
  list(start = 0.3, rho = function(x) bounded(x)^(0:(bins - 1))),
  list(start = c(0.3, 0), rho = function(x) {
    a <- bounded(x)
    ARMAacf(ar = c(a[1] * (1 - a[2]), a[2]), lag.max = bins - 1)
  }),
  list(start = c(0.3, 0.1), rho = function(x) ARMAacf(ar = bounded(x[1]), ma = x[2], lag.max = bins - 1))
)
search <- function(objective, start) {
  if (!length(start)) return(objective(start))
  suppressWarnings(nlm(function(x) tryCatch(objective(x), error = function(e) 1e10), start)$minimum)
}

# Each returns the four optima, less the constants that `one` adds.
fit_paper <- function(ratios) {
  w <- ratios %*% t(K)
  vapply(forms, function(form) search(function(x) {
    V <- K %*% (exp(2 * x[1]) * toeplitz(form$rho(x[-1]))) %*% t(K)
    inverse <- solve(V)
    total <- years * determinant(V)$modulus[1] - freedom
    for (y in 1:years) total <- total + sum(w[y, ] * (inverse %*% w[y, ])) / weights[y]^2
    total / 2
  }, c(0, form$start)), 0)
}
fit_tuned <- function(ratios) {
  w <- ratios %*% t(K) / weights
  vapply(forms, function(form) search(function(x) {
    V <- K %*% toeplitz(form$rho(x)) %*% t(K)
    0.5 * (freedom * log(sum((w %*% solve(V)) * w) / freedom) + years * determinant(V)$modulus[1])
  }, form$start), 0)
}

compiling <- 0
fit <- if (arguments[2] == "paper") fit_paper else fit_tuned
if (arguments[2] == "tmb") {
  suppressMessages(library(TMB))
  began <- clock()
  compile("likelihoods.cpp", flags = "-O3 -march=native", framework = "TMBad",
          safebounds = FALSE, safeunload = FALSE)
  compiling <- clock() - began
  dyn.load(dynlib("likelihoods"))
  starts <- list(0, 0.3, c(0.3, 0), c(0.3, 0.1))
  limits <- list(0, 0.999, c(0.999, 0.999), c(0.999, 1))
  models <- lapply(1:4, function(k) {
    model <- MakeADFun(data = list(ratios = rnorm(years * bins), bins = bins, form = k),
                       parameters = list(x = starts[[k]]), DLL = "likelihoods", silent = TRUE)
    if (k > 1) invisible(model$he(starts[[k]]))  # tape the Hessian before the clock starts
    model
  })
  fit <- function(ratios) {
    scaled <- as.vector(t(ratios / weights))
    vapply(1:4, function(k) {
      model <- models[[k]]
      model$env$data$ratios <- scaled
      if (k == 1) return(model$fn(0))
      suppressWarnings(nlminb(starts[[k]], model$fn, model$gr, model$he,
                              lower = -limits[[k]], upper = limits[[k]])$objective)
    }, 0)
  }
}

one <- function(i) {
  y <- observed[(i - 1) * years + 1:years, ]
  fit(log(y / expected)) + sum(log(y)) + (bins - 1) * sum(log(weights)) +
    freedom * (1 + log(2 * pi)) / 2
}
for (i in 1:3) one(1)  # so that R has compiled the functions
began <- clock()
fits <- t(vapply(seq_len(nrow(observed) / years), one, numeric(4)))
fitting <- clock() - began
write.table(format(fits, digits = 17), "fits.csv", sep = ",", quote = FALSE,
            row.names = FALSE, col.names = FALSE)
writeLines(as.character(c(compiling, fitting)), "timing.txt")
