# Writes the files of this folder: Rscript write.R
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
