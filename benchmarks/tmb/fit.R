# Rscript fit.R LIBRARY PROBLEMS.json RESULTS.json: fit each problem, with standard errors.
# A problem's time covers taping, optimising and sdreport.
library(TMB)
paths <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(paths[1]))
problems <- jsonlite::fromJSON(paths[2], simplifyDataFrame = FALSE)

fit <- function(problem) {
  parameters <- lapply(problem$parameters, function(p) if (length(p)) p else numeric(0))
  began <- Sys.time()
  model <- MakeADFun(problem$data, parameters, random = unlist(problem$random),
                     DLL = basename(paths[1]), silent = TRUE)
  limit <- function(given, otherwise) {
    values <- unlist(given)[names(model$par)]
    if (is.null(values)) otherwise else ifelse(is.na(values), otherwise, values)
  }
  optimum <- nlminb(model$par, model$fn, model$gr,
                    lower = limit(problem$lower, -Inf), upper = limit(problem$upper, Inf),
                    control = list(eval.max = 2000, iter.max = 1000))
  report <- sdreport(model, optimum$par, getReportCovariance = FALSE)
  list(seconds = as.numeric(Sys.time() - began, units = "secs"),
       objective = optimum$objective, reported = unname(report$value), se = unname(report$sd))
}

jsonlite::write_json(lapply(problems, fit), paths[3], auto_unbox = TRUE, digits = NA, na = "null")
