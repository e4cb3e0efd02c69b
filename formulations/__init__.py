"""What a problem is: declarations, the flat model, policies and simulation."""
