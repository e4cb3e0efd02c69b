"""From an NLP to a checked solution."""
