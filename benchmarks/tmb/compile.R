# Rscript compile.R NAME.cpp: build the template in place.
source_file <- commandArgs(trailingOnly = TRUE)[1]
status <- TMB::compile(source_file, flags = "-O2", framework = "TMBad", safebounds = FALSE)
quit(status = status)
