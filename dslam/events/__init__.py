"""From a recording's tables to the arrays that estimators read. All of it is NumPy, in float64, and causal."""
