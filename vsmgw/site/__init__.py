"""A site: one folder with the configuration, PKI and data of a deployment."""

from vsmgw.site.layout import CONCENTRATOR, Site

__all__ = ["CONCENTRATOR", "Site"]
