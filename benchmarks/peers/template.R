# Compile and load assessment.cpp in the folder that is the first argument, and say how to fit it.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
clock <- function() proc.time()[["elapsed"]]

began <- clock()
if (!file.exists(dynlib("assessment")))
  compile("assessment.cpp", flags = "-O3 -march=native", framework = "TMBad",
          safebounds = FALSE, safeunload = FALSE)
compiling <- clock() - began
dyn.load(dynlib("assessment"))

taped <- function(data, theta, states) {
  MakeADFun(data, list(theta = theta, states = states), random = "states", DLL = "assessment",
            silent = TRUE)
}

# The cold fit has jaxcc's starts, and its guess at each parameter's scale.
cold_fit <- function(model, curvature) {
  fit <- nlminb(model$par, model$fn, model$gr, scale = sqrt(curvature),
                control = list(iter.max = 1000, eval.max = 2000))
  best <- model$env$last.par.best
  hessian <- optimHess(fit$par, model$fn, model$gr)
  report <- sdreport(model, fit$par, hessian.fixed = hessian, getReportCovariance = FALSE)
  root <- backsolve(chol(hessian), diag(length(fit$par)))
  list(model = model, fit = fit, best = best, report = report, root = root)
}

# A refit starts at the fitted parameters, in coordinates whose Hessian is the identity.
refit <- function(model, cold) {
  at <- function(u) cold$fit$par + drop(cold$root %*% u)
  found <- suppressWarnings(nlminb(0 * cold$fit$par, function(u) model$fn(at(u)),
                                   function(u) drop(model$gr(at(u)) %*% cold$root)))
  list(theta = at(found$par), nll = found$objective)
}
