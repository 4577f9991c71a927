"""Where a tracker is kept. `store` asks for all that it needs, of `sqlite` or of `postgres`."""
