"""Parameter sets, published values, study files and sample warm starts."""
