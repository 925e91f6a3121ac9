# Refit every replicate with TMB and nlminb. Usage: Rscript catch_curve.R FOLDER ERRORS
# The folder holds catch_curve.cpp and the CSV files that benchmarks/bootstrap.py writes.
# With ERRORS = 1, each refit also inverts its Hessian, for standard errors.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
errors <- commandArgs(trailingOnly = TRUE)[2] == "1"
clock <- function() proc.time()[["elapsed"]]
numbers <- function(name) unname(as.matrix(read.csv(name, header = FALSE)))

began <- clock()
compile("catch_curve.cpp", flags = "-O3 -march=native", framework = "TMBad",
        safebounds = FALSE, safeunload = FALSE)
compiling <- clock() - began
dyn.load(dynlib("catch_curve"))

log_y <- log(numbers("replicates.csv"))
box <- numbers("parameters.csv")  # rows: start, lower, upper
design <- numbers("design.csv")[, 1]  # ramp, span, then the anomalies
start <- box[1, ]
last <- length(start)
model <- MakeADFun(
  data = list(log_y = log_y[1, ], group = as.integer(numbers("groups.csv")),
              anomaly = design[-(1:2)], ramp = design[1], span = design[2]),
  parameters = list(Z = start[1], beta_k = start[2], alpha = start[3], rho = start[4:(last - 2)],
                    tau = start[last - 1], n = start[last]),
  DLL = "catch_curve", silent = TRUE)
invisible(model$he(start))  # tape the Hessian before the clock starts

fits <- matrix(NA_real_, nrow(log_y), last + 1)
began <- clock()
for (i in seq_len(nrow(log_y))) {
  model$env$data$log_y <- log_y[i, ]
  fit <- suppressWarnings(nlminb(start, model$fn, model$gr, model$he,
                                 lower = box[2, ], upper = box[3, ]))
  if (errors) covariance <- try(solve(model$he(fit$par)), silent = TRUE)
  fits[i, ] <- c(fit$objective, fit$par)
}
fitting <- clock() - began
write.table(format(fits, digits = 17), "fits.csv", sep = ",", quote = FALSE,
            row.names = FALSE, col.names = FALSE)
writeLines(as.character(c(compiling, fitting, as.character(packageVersion("TMB")))), "timing.txt")
