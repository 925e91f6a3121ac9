# Total mortality from an R data frame, with jaxcc called through reticulate.
#
# Set RETICULATE_PYTHON to the Python that has jaxcc, then run: Rscript examples/from_r.R
# It writes mortality.csv, bootstrap.csv and mortality.png to the working folder.

library(reticulate)

jaxcc <- import("jaxcc")
invisible(jaxcc$enable_cache())  # so that the next R session need not compile again

# Some versions of reticulate leave a pandas table unconverted. This gives a data frame with any.
as_table <- function(table) {
  if (is.data.frame(table)) return(table)
  read.csv(text = table$to_csv(index = FALSE), check.names = FALSE)
}

# Python prints its warnings, where R cannot catch them. This turns them into R's own.
with_warnings <- function(code) {
  warnings <- import("warnings", convert = FALSE)
  recorder <- warnings$catch_warnings(record = TRUE)
  caught <- recorder$`__enter__`()
  on.exit({
    recorder$`__exit__`(NULL, NULL, NULL)
    for (item in py_to_r(caught)) warning(py_str(item$message), call. = FALSE)
  })
  warnings$simplefilter("always", jaxcc$JaxccWarning)
  code
}

# An ordinary data frame, with a row for each year and age. These counts are simulated.
file <- file.path(dirname(jaxcc$`__file__`), "io", "simulated_ages.csv")
wide <- read.csv(file, comment.char = "#", check.names = FALSE)
survey <- data.frame(
  year = factor(rep(names(wide)[-1], each = nrow(wide))),
  age = wide$age,
  count = as.numeric(unlist(wide[-1]))  # an integer NA would reach Python as -2147483648
)

# Z for every year. Write $ where Python has a dot.
ages <- with_warnings(jaxcc$read(survey))
fit <- with_warnings(jaxcc$Mortality(M = 0.1)$fit(ages))
mortality <- as_table(fit$to_frame())
print(mortality[c("sample", "Z", "Z_lower", "Z_upper", "F", "status")], digits = 3)
write.csv(mortality, "mortality.csv", row.names = FALSE)
invisible(fit$plot()$savefig("mortality.png", dpi = 150))

# A catch curve with two strong year classes, and its bootstrap. R's 4 is a double, but jaxcc
# takes it as a whole number, so there is no need to write 4L.
model <- jaxcc$CatchCurve(first_age = 4, full_selectivity_age = 12, anomalies = c(11, 19))
curve <- with_warnings(model$fit(ages$select(2024)))
bootstrap <- as_table(with_warnings(curve$bootstrap(1000, seed = 1)$summary()))
print(bootstrap, digits = 3)
write.csv(bootstrap, "bootstrap.csv", row.names = FALSE)

# What jaxcc refuses is an ordinary R error, whose message gives the cause and the remedy.
tryCatch(ages$select(2042), error = function(e) cat("Refused:", conditionMessage(e), "\n"))

# Data that are only doubtful give a warning. Here each row is a fish, and one has a code for its age.
fish <- data.frame(age = c(1, 2, 2, 3, 3, 4, 99))
tryCatch(
  with_warnings(jaxcc$read(fish)),
  warning = function(w) cat("Warned:", conditionMessage(w), "\n")
)
