"""Images and interaction logs, by name or from a path."""

from psijax.datasets.images import Images, load_images
from psijax.datasets.interactions.reading import Log, read_log
from psijax.datasets.synthetic import synthetic_log

__all__ = ["Images", "Log", "load_images", "read_log", "synthetic_log"]
