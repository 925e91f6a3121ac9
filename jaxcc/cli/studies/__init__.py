"""The subcommands of `jaxcc study`. Each builds a study, and `command.py` runs it."""
