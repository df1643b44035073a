"""One module a model, with its kernels beside it."""
