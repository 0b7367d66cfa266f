"""The command line, `inarx`."""
