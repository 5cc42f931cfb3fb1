"""The probabilistic model as pure JAX functions, a factor to a file. It knows no files, methods or compiler."""
