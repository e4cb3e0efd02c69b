"""From a problem to a sparse NLP, and from its solution back to functions of time."""
