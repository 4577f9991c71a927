"""Any file, frame or Python rows as named columns."""
