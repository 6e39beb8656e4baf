# Run in this folder: Rscript make.R. Samples are rows in every file.
library(edgeR)
set.seed(1)
n <- 12
p <- 300
samples <- data.frame(
  subject = rep(1:4, each = 3), time = rep(c("a", "b", "c"), 4), age = round(rnorm(n, 50, 9)),
  quality = round(runif(n, 0.3, 3), 2)
)
# A fifth of the genes rise at the last time, so that the library sizes alone would mislead.
rise <- outer(rep(c(2, 0), c(p / 5, 4 * p / 5)), samples$time == "c")
means <- outer(exp(runif(p, 1, 8)), exp(rnorm(n, 0, 0.5))) * exp(rise)
counts <- matrix(rnbinom(p * n, mu = means, size = 12), p, dimnames = list(paste0("g", 1:p), NULL))
counts[p, ] <- 0
genes <- calcNormFactors(DGEList(counts))
samples$factor <- genes$samples$norm.factors
design <- model.matrix(~ time + age, samples)
plain <- voom(genes, design)
# The samples' own weights shape limma's trend, but are no factor of the weights that it returns.
weighted <- t(voom(genes, design, weights = samples$quality)$weights)
dimnames(plain$weights) <- dimnames(counts)
keep <- function(x, name) write.csv(x, gzfile(paste0(name, ".csv.gz")), row.names = FALSE)
keep(samples, "samples")
keep(t(counts), "counts")
keep(signif(t(plain$E), 7), "logged")
keep(signif(t(plain$weights), 6), "weights")
keep(signif(weighted, 6), "weighted")
