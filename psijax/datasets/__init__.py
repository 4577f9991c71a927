"""Images and interaction logs, by name or from a path."""

from psijax.datasets.images import Images, load_images

__all__ = ["Images", "load_images"]
