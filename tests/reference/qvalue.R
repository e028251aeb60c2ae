# Writes qvalue.json: what R's qvalue package (Storey and others) makes of fixed p-values.
library(qvalue)
cases <- list(c(2000, 0.7, 12), c(5000, 0.25, 40), c(400, 0.9, 6))
lines <- sapply(cases, function(case) {
  n <- case[1]; nulls <- round(n * case[2])
  spread <- function(k) (seq_len(k) * 0.6180339887498949) %% 1
  p <- sort(pmax(c(spread(nulls), spread(n - nulls)^case[3]), 1 / (n + 1)))
  fit <- qvalue(p)
  sprintf('{"n": %d, "null_share": %g, "power": %g, "pi0": %.8f, "lfdr": [%s]}', n, case[2], case[3],
          fit$pi0, paste(sprintf("%.6g", fit$lfdr[seq(1, n, by = n / 40)]), collapse = ", "))
})
cat(sprintf('{"version": "%s", "cases": [\n%s\n]}\n', packageVersion("qvalue"), paste(lines, collapse = ",\n")))
