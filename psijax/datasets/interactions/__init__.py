"""Interaction logs: finding the table in a file, naming its columns and reading its values."""
