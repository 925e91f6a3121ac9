# Fit a stock with TMB, and refit any replicates. Usage: Rscript assessment.R FOLDER STOCK
# The folder holds assessment.cpp, and STOCK.json as benchmarks/assessment.py writes it.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
stock <- commandArgs(trailingOnly = TRUE)[2]
given <- jsonlite::fromJSON(paste0(stock, ".json"))
clock <- function() proc.time()[["elapsed"]]

began <- clock()
if (!file.exists(dynlib("assessment")))
  compile("assessment.cpp", flags = "-O3 -march=native", framework = "TMBad",
          safebounds = FALSE, safeunload = FALSE)
result <- list(compiling = clock() - began)
dyn.load(dynlib("assessment"))

# The cold fit has jaxcc's starts, and its guess at each parameter's scale.
began <- clock()
model <- MakeADFun(given$data, list(theta = given$theta, states = t(given$states)),
                   random = "states", DLL = "assessment", silent = TRUE)
result$taping <- clock() - began
began <- clock()
fit <- nlminb(model$par, model$fn, model$gr, scale = sqrt(given$curvature),
              control = list(iter.max = 1000, eval.max = 2000))
best <- model$env$last.par.best
hessian <- optimHess(fit$par, model$fn, model$gr)
report <- sdreport(model, fit$par, hessian.fixed = hessian, getReportCovariance = FALSE)
result$fitting <- clock() - began
result$nll <- fit$objective
result$log_ssb_se <- report$sd[names(report$value) == "log_ssb"]

# A refit starts at the fitted parameters and states, in coordinates whose Hessian is the identity.
root <- backsolve(chol(hessian), diag(length(fit$par)))
at <- function(u) fit$par + drop(root %*% u)
began <- clock()
result$refits <- vapply(seq_len(NROW(given$replicates)), function(i) {
  model$env$data$log_y <- given$replicates[i, ]
  model$env$last.par.best <- best
  model$env$value.best <- Inf
  suppressWarnings(nlminb(0 * fit$par, function(u) model$fn(at(u)),
                          function(u) drop(model$gr(at(u)) %*% root)))$objective
}, numeric(1))
result$refitting <- clock() - began
jsonlite::write_json(result, paste0(stock, "-result.json"), digits = NA, auto_unbox = TRUE)
