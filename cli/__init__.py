"""The `ocpkit` command.

Start with `main.py`, which parses the arguments. Each subcommand is a module of its own name.
"""
