"""Power transformations for Gaussian models, as in R's car."""
