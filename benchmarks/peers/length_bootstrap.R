# Refit replicates with glm.fit, warm-started on a prebuilt matrix.
# Usage: Rscript length_bootstrap.R FOLDER NAME
# The folder holds the CSV files that benchmarks/length_bootstrap.py writes.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
clock <- function() proc.time()[["elapsed"]]
numbers <- function(part) {
  unname(as.matrix(read.csv(paste0(arguments[2], "_", part, ".csv"), header = FALSE)))
}
design <- numbers("design")
start <- numbers("start")[, 1]
successes <- t(numbers("successes"))
trials <- t(numbers("trials"))
shares <- successes / pmax(trials, 1)
family <- binomial()

refit <- function(i) {
  live <- trials[, i] > 0
  glm.fit(design[live, ], shares[live, i], weights = trials[live, i], start = start,
          family = family)$coefficients
}
for (i in 1:3) refit(1)  # byte-compile before the clock starts
began <- clock()
fits <- vapply(seq_len(ncol(trials)), refit, start)
seconds <- clock() - began
write.table(format(t(fits), digits = 17), paste0(arguments[2], "_fits.csv"), sep = ",",
            quote = FALSE, row.names = FALSE, col.names = FALSE)
cat(seconds, as.character(getRversion()))
