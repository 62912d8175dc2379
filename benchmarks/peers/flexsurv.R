needs("flexsurv")
terms <- c("hormon", "age", "size", "nodes")
report(coef(flexsurvspline(reformulate(terms, "Surv(years, status)"), data = data, k = 2))[terms])
