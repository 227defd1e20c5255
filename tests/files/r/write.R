# Writes the files of this folder, with R 4.5 or later and haven: Rscript write.R
Y <- array(1:24, c(2, 3, 4), dimnames = list(site = c("\u00e9", "b"), site = NULL, NULL))
model <- local(glm(y ~ x, binomial, data.frame(x = 1:4, y = c(0, 1, 0, 1))))
bytes <- as.raw(1:5)
compiled <- compiler::cmpfun(function(x) x + 1)
save(Y, model, bytes, compiled, file = "workspace.RData", compress = "xz")
setClass("Tensor", representation(modes = "integer", data = "array"))
saveRDS(new("Tensor", modes = dim(Y), data = Y), "slot.rds")
saveRDS(list(note = "text", list(rate = 250, Y)), "nested.rds", compress = "bzip2", version = 2)
saveRDS(Y, "ascii.rds", ascii = TRUE)
visits <- data.frame(
  id = "a",
  born = as.Date("2001-02-03"),
  time = as.POSIXct("2020-03-01 10:00", tz = "Europe/Paris") + c(0, 0, 3600, 3600),
  dose = factor(c("low", "high"), c("low", "high"), ordered = TRUE),
  count = c(1L, NA, 3L, 4L)
)
notes <- data.frame(id = "a", text = "none")
save(visits, notes, file = "tables.RData")

# A constant of compiled code may be another compiled function, as in a ggplot or an lmer fit.
inner <- compiler::cmpfun(function(x) { y <- x + 1; if (y > 2) y * y else -y })
outer <- compiler::cmpfun(eval(bquote(function(z) list(.(inner), .(list(inner, quote(a + b))), z))))
many <- as.pairlist(as.list(1:1500))
save(outer, many, Y, file = "compiled.RData")
save(Y, file = "zstd.RData", compress = "zstd")
saveRDS(Y, "zstd.rds", compress = "zstd")

trial <- data.frame(id = rep(1:4, each = 2), visit = 1:2, y = c(1, 2, 3, 4, 5, 6, 7, 12))
trial$scaled <- scale(trial$y)
trial$mean <- tapply(trial$y, trial$id, mean)[trial$id]
trial$both <- cbind(low = trial$y, high = 2 * trial$y)
trial$clock <- as.POSIXlt(
  as.POSIXct("2020-10-25 00:30:15", tz = "UTC") + 3600 * (trial$visit - 1), tz = "Europe/Paris"
)
trial$seen <- strptime(c("2021-01-31", NA, "2020-02-29", "1969-12-31")[trial$id], "%F", tz = "UTC")
trial$diet <- factor(c(3, 1, 2, 3)[trial$id], levels = c(3, 1, 2))
trial$score <- haven::labelled_spss(
  c(1, 2, 99, 2, -8, 1, -1, 2), c(no = 1, yes = 2), na_values = 99, na_range = c(-Inf, -1)
)
trial$arm <- haven::labelled_spss(
  c(2, 1, 9, 2)[trial$id], c(drug = 2, placebo = 1, unknown = 9), na_values = 9
)
trial$age <- haven::labelled_spss(c(30, 999, 50, 60)[trial$id], c(refused = 999), na_values = 999)
trial$pain <- haven::labelled(c(0, 3, 10, 5)[trial$id], c(none = 0, worst = 10))
trial$town <- haven::labelled_spss(c("a", "?", "b", "a")[trial$id], na_values = "?")
saveRDS(trial, "columns.rds")

X <- array(1:18, c(3, 2, 3), list(site = c("x", "y", "z"), NULL, subject = c("a", "b", "c")))
weight <- c(c = 30, a = 10, b = 20)
average <- tapply(c(30, 10, 20), list(subject = c("c", "a", "b")), mean)[3:1]
stranger <- c(a = 1, b = 2, d = 3)
height <- c(x = 1, y = 2, z = 3)
depth <- array(1:3, 3, list(site = NULL))
dose <- c(low = 1, high = 5)[c("high", "low", "high")]
diet <- factor(c(3, 1, 2), levels = c(3, 1, 2))
arm <- haven::labelled_spss(c(2, 9, 1), c(placebo = 1, drug = 2), na_values = 9)
save(X, weight, average, stranger, height, depth, dose, diet, arm, file = "covariates.RData")
