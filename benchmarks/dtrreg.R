# Prints the seconds that DTRreg takes for Q-learning on the replicate means, with 200 resamples.
if (!requireNamespace("DTRreg", quietly = TRUE)) quit(status = 3)
trial <- read.csv(file("stdin"))
trial$x1 <- rowMeans(trial[c("w11", "w12", "w13")], na.rm = TRUE)
trial$x2 <- rowMeans(trial[c("w21", "w22", "w23")], na.rm = TRUE)
taken <- system.time(DTRreg::DTRreg(
  outcome = trial$y,
  blip.mod = list(~x1, ~x2),
  treat.mod = list(a1 ~ 1, a2 ~ 1),
  tf.mod = list(~ x1 + z1, ~ x1 + z1 + a1 + a1:x1 + x2 + z2),
  data = trial[c("x1", "z1", "a1", "x2", "z2", "a2")],
  method = "qlearn",
  weight = "none",
  var.estim = "bootstrap",
  bootstrap.controls = list(B = 200L)
))
cat("\n", taken[["elapsed"]], "\n")
