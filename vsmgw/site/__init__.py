"""A site: one folder with the settings, PKI and data of a deployment."""

from vsmgw.site.layout import CONCENTRATOR, Site

__all__ = ["CONCENTRATOR", "Site"]
