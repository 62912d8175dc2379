# Reports the seconds per iteration of the sampler: the time between a short and a longer run.
needs("survival", "bamlss")
data$id <- factor(data$id)
formula <- list(
  Surv2(stop, event, obs = marker) ~ s(stop, bs = "ps", k = 10),
  gamma ~ x1,
  mu ~ ti(id, bs = "re") + ti(time, bs = "ps", k = 6) + s(x2, bs = "ps") +
    ti(id, time, bs = c("re", "ps"), k = c(nlevels(data$id), 6)),
  sigma ~ 1, alpha ~ 1, dalpha ~ -1
)
seconds <- function(n) {
  system.time(bamlss(
    formula, data = data, family = "jm", timevar = "time", idvar = "id", nonlinear = TRUE,
    maxit = 2, n.iter = n, burnin = 0, thin = 1, samplestats = FALSE, results = FALSE
  ))[["elapsed"]]
}
short <- seconds(10)
cat("\nRESULT", (seconds(70) - short) / 60, "\n")
