"""The container image of the installed code: a base, the dependencies on it, and the code."""

from vsmgw.fleet.image.build import Built, build_image, ensure_image

__all__ = ["Built", "build_image", "ensure_image"]
