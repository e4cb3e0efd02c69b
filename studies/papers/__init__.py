"""The experiments of the four papers, for `ocpkit reproduce --full`."""
