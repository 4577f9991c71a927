"""What the experiments share. The name keeps it clear of modules in a user's own `experiments`."""
