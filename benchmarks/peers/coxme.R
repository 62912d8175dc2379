# The argument is the grouping, such as id or center/id.
needs("coxme")
formula <- as.formula(sprintf("Surv(time, event) ~ x + z + (1 | %s)", arguments[2]))
report(fixef(coxme(formula, data)))
