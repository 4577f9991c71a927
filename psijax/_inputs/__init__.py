"""From a caller's arguments to checked arrays and training rows."""
