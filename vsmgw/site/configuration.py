from vsmgw.site.profile_file import parse

__all__ = ["parse"]
