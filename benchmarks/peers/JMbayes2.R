# Columns: id, time, marker1, marker2, ..., trt, stop, event. Further arguments name the binary
# markers. As in mixedsurv, their value in the hazard is the probability rather than the log odds.
needs("JMbayes2")
subjects <- data[!duplicated(data$id), ]
columns <- grep("^marker", names(data), value = TRUE)
binary <- arguments[-1]
links <- reformulate(sprintf(ifelse(columns %in% binary, "vexpit(value(%s))", "value(%s)"), columns))
report({
  markers <- lapply(columns, function(name) {
    model <- list(reformulate("time", name), random = ~ time | id, data = quote(data))
    if (name %in% binary) {
      do.call(mixed_model, c(model, family = quote(binomial())))
    } else {
      do.call(lme, model)
    }
  })
  hazard <- coxph(Surv(stop, event) ~ trt, data = subjects)
  jm(hazard, markers, time_var = "time", functional_forms = links)$statistics$Mean$alphas
})
