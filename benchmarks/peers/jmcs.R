# Columns: id, time, marker1, trt, stop, event. The hazard has a coefficient per random effect.
needs("FastJM")
visits <- data[c("id", "time", "marker1")]
subjects <- data[!duplicated(data$id), c("id", "trt", "stop", "event")]
report({
  fit <- jmcs(
    ydata = visits, cdata = subjects, long.formula = marker1 ~ time, random = ~ time | id,
    surv.formula = Surv(stop, event) ~ trt, opt = "optim"
  )
  c(fit$gamma1, fit$nu1)
})
