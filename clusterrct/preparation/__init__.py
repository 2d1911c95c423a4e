"""Steps before a fit: weights for nonresponse, covariates chosen by the data, an index."""
