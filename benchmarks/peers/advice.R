# A fit, its peels, fits without each survey and a self-test, in TMB on two cores.
# Usage: Rscript advice.R FOLDER. The folder holds assessment.cpp, and advice.json.
source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "template.R"))
given <- jsonlite::fromJSON("advice.json")
seconds <- list()
timed <- function(name, work) {
  began <- clock()
  force(work)
  seconds[[name]] <<- clock() - began
  work
}
abreast <- function(items, work) parallel::mclapply(items, work, mc.cores = 2)

cold <- timed("fit", cold_fit(taped(given$data, given$theta, t(given$states)), given$curvature))
about <- given$data$about
ages <- ncol(given$data$M)
ssb_of <- function(model) {
  N <- t(exp(model$env$parList(par = model$env$last.par.best)$states[seq_len(ages), ]))
  rowSums(N * given$data$mature_weight)  # cod spawns as the year begins
}
full <- ssb_of(cold$model)
states <- cold$model$env$parList(par = cold$best)$states

ssb_without <- function(dropped) {
  data <- given$data
  data$log_y <- data$log_y[!dropped]
  data$about <- about[!dropped, ]
  model <- taped(data, cold$fit$par, states)
  refit(model, cold)
  ssb_of(model)
}
last <- ave(about[, 1], about[, 2], FUN = max)
rho <- timed("peels", abreast(seq_len(given$peels), function(peel) {
  year <- length(full) - peel
  ssb_without(about[, 1] > last - peel)[year] / full[year] - 1
}))
left_out <- timed("leave-out", abreast(seq_len(max(about[, 2])), function(survey) {
  tail(ssb_without(about[, 2] == survey), 1)
}))

# Like jaxcc, each starts at its true states, and takes one-sided differences for its Hessian.
refits <- timed("self-test", abreast(seq_len(nrow(given$replicates)), function(i) {
  model <- cold$model
  model$env$data$log_y <- given$replicates[i, ]
  model$env$last.par.best <- replace(cold$best, model$env$random, given$true_states[i, ])
  model$env$value.best <- Inf
  theta <- refit(model, cold)$theta
  slope <- drop(model$gr(theta))
  hessian <- sapply(seq_along(theta), function(j) {
    (drop(model$gr(replace(theta, j, theta[j] + 1e-4))) - slope) / 1e-4
  })
  report <- sdreport(model, theta, (hessian + t(hessian)) / 2, getReportCovariance = FALSE)
  at <- max(which(names(report$value) == "log_ssb"))
  c(exp(report$value[[at]]), report$sd[at])
}))
result <- list(seconds = seconds, rho = mean(unlist(rho)), left_out = unlist(left_out), refits = refits)
jsonlite::write_json(result, "advice-result.json", digits = NA, auto_unbox = TRUE, na = "null")
