"""The ocpkit command."""
