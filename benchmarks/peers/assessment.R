# Fit a stock with TMB, and refit any replicates. Usage: Rscript assessment.R FOLDER STOCK
# The folder holds assessment.cpp, and STOCK.json as benchmarks/assessment.py writes it.
source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "template.R"))
stock <- commandArgs(trailingOnly = TRUE)[2]
given <- jsonlite::fromJSON(paste0(stock, ".json"))
result <- list(compiling = compiling)

began <- clock()
model <- taped(given$data, given$theta, t(given$states))
result$taping <- clock() - began
began <- clock()
cold <- cold_fit(model, given$curvature)
result$fitting <- clock() - began
result$nll <- cold$fit$objective
result$log_ssb_se <- cold$report$sd[names(cold$report$value) == "log_ssb"]

began <- clock()
result$refits <- vapply(seq_len(NROW(given$replicates)), function(i) {
  model$env$data$log_y <- given$replicates[i, ]
  model$env$last.par.best <- cold$best
  model$env$value.best <- Inf
  refit(model, cold)$nll
}, numeric(1))
result$refitting <- clock() - began
jsonlite::write_json(result, paste0(stock, "-result.json"), digits = NA, auto_unbox = TRUE)
