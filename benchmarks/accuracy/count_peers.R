# mgcv's side of count_peers.py. Reads a CSV of y, trials and held (0 or 1) from standard input, and
# writes the log predictive density and the coverage of each held-out point.
#
#     Rscript count_peers.R FAMILY PERIOD CYCLIC BASIS COVARIANCE    (PERIOD is 0 for no season)

suppressPackageStartupMessages(library(mgcv))

arguments <- commandArgs(trailingOnly = TRUE)
counts <- arguments[1] == "negative_binomial"
period <- as.integer(arguments[2])
cyclic <- as.logical(arguments[3])
basis <- as.integer(arguments[4])
covariance <- arguments[5]
draws <- 20000

points <- read.csv(file("stdin"))
points$time <- seq_len(nrow(points))
terms <- sprintf("s(time, bs = '%s', k = %d)", if (cyclic) "cc" else "tp", basis)
# The ends of a cycle lie half a step outside its points, so the last and the first stay distinct.
knots <- if (cyclic) list(time = c(0.5, nrow(points) + 0.5)) else list()
if (period > 0) {
  points$season <- (points$time - 1) %% period + 1
  terms <- c(terms, sprintf("s(season, bs = 'cc', k = %d)", period))
  knots$season <- c(0.5, period + 0.5)
}
seen <- points[points$held == 0 & !is.na(points$y), ]
held <- points[points$held == 1, ]

model <- gam(
  reformulate(terms, if (counts) quote(y) else quote(cbind(y, trials - y))),
  family = if (counts) nb() else binomial(),
  data = seen, knots = knots, method = "REML"
)

set.seed(0)
coefficients <- rmvn(draws, coef(model), model[[covariance]])
# One row for each held-out point, and one column for each draw.
means <- model$family$linkinv(predict(model, held, type = "lpmatrix") %*% t(coefficients))
mixed <- function(values) rowMeans(matrix(values, nrow(held)))
if (counts) {
  size <- model$family$getTheta(TRUE)
  mass <- mixed(dnbinom(held$y, size, mu = means))
  below <- mixed(pnbinom(held$y - 1, size, mu = means))
} else {
  mass <- mixed(dbinom(held$y, held$trials, means))
  below <- mixed(pbinom(held$y - 1, held$trials, means))
}
covered <- below + mass >= 0.05 & below < 0.95
write.csv(data.frame(log_density = log(mass), covered), row.names = FALSE)
