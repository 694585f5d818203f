# TRANSITIONAL
from contextlib import AbstractContextManager

from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Site
from vsmgw.storage.reader import StoreReader


def open_archive(site: Site) -> AbstractContextManager[StoreReader]:
    return open_backend(site).reader()
