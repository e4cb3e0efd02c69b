"""Cross-entropy, the forward-backward sweep, and results from other programs."""
