"""The container image of the installed code: a base, a layer of dependencies, a layer of code."""

from vsmgw.fleet.image.build import Built, build_image, current_tag, ensure_image

__all__ = ["Built", "build_image", "current_tag", "ensure_image"]
