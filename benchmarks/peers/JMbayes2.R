# Columns: id, time, marker1, marker2, ..., trt, stop, event.
needs("JMbayes2")
subjects <- data[!duplicated(data$id), ]
report({
  markers <- lapply(grep("^marker", names(data), value = TRUE), function(name) {
    do.call(lme, list(reformulate("time", name), random = ~ time | id, data = quote(data)))
  })
  hazard <- coxph(Surv(stop, event) ~ trt, data = subjects)
  jm(hazard, markers, time_var = "time")$statistics$Mean$alphas
})
