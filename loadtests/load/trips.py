"""When one meter's readings reached the concentrator."""

from loadtests.load.series import Series
from vsmgw.site import Site
from vsmgw.site.archive import open_archive


def trips(site: Site, series: Series, meter: int) -> list[tuple[float, float]]:
    """When each was due and when it was stored, in Unix seconds. A lost one spoils the pairing."""
    dues = range(series.first_us[meter], series.end_us, series.interval_us)
    with open_archive(site) as archive:
        ages = archive.ages_when_stored([series.meters[meter][1]], series.start_us, series.end_us)
        return [(due / 1e6, (due + age) / 1e6) for due, age in zip(dues, ages, strict=False)]
