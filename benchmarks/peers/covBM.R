needs("covBM")
report(fixef(lmeBM(
  y ~ log_time + root_time + female + low_cd4,
  random = ~ 1 | id, covariance = covBM(form = ~ time | id), data = data, method = "REML"
))[c("female", "low_cd4")])
