"""Code that is never traced: files, memory, the terminal and optional packages."""
