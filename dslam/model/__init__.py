"""The probabilistic model as pure JAX functions, fit for `jit`, `vmap` and `grad`. It knows no files or estimators."""
