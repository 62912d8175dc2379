# Each peer script is called as: Rscript peer.R data.csv [arguments]. It prints one line of results.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])

needs <- function(...) {
  for (package in c(...)) {
    if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
  }
}

# Times `answer`, which is evaluated lazily, here. A time-out counts from START.
report <- function(answer) {
  invisible(gc())
  cat("\nSTART\n")
  flush(stdout())
  seconds <- system.time(force(answer), gcFirst = FALSE)[["elapsed"]]
  cat("\nRESULT", seconds, format(answer, digits = 12), "\n")
}
