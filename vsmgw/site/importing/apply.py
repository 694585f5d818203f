"""Carries an import's plan out."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from vsmgw.pki.tls import ClientRole
from vsmgw.site import bundles, letters
from vsmgw.site.backend import open_backend
from vsmgw.site.importing.findings import Findings
from vsmgw.site.importing.plan import MeterPlan, Plan
from vsmgw.site.layout import Site
from vsmgw.site.locks import hold_site
from vsmgw.site.meter_settings import change_settings
from vsmgw.site.pending_files import BulkFiles
from vsmgw.site.provisioning import Provisioner


class Written(NamedTuple):
    """How many bundles and letters are new or have changed."""

    bundles: int = 0
    letters: int = 0


class Importer:
    """One import into a site that is held meanwhile. Unlike `provision`, it may save nothing."""

    def __init__(self, site: Site, findings: Findings) -> None:
        self._site = site
        self._findings = findings
        self._files = BulkFiles()
        self._registry = open_backend(site).newest_registry()
        self.provisioner = Provisioner(site, self._registry, self._files)

    def apply(
        self, plan: Plan, page_urls: Mapping[str, str], advance: Callable[[], None]
    ) -> Written:
        """`page_urls` are by host. `advance` is called for each meter."""
        self.provisioner.finish_replacing()
        try:
            bundle_count = self._apply_meters(plan, advance)
            letter_count = self._write_letters(plan, page_urls)
        except BaseException:
            self._files.delete_new()
            raise
        if plan.changes_registry:
            self.provisioner.save()
        else:
            self._files.sync()
        self._delete_orphans("meter", self._site.bundles, self._registry.meters)
        self._delete_orphans("consumer", self._site.letters, self._registry.gateways)
        return Written(bundle_count, letter_count)

    def _apply_meters(self, plan: Plan, advance: Callable[[], None]) -> int:
        provisioner = self.provisioner
        bundler = bundles.Bundler(provisioner)
        # Counted once, since `add_gateway` would count them all for each new one.
        load = Counter(gateway.host for gateway in self._registry.gateways.values())
        bundle_count = 0
        for each in plan.meters:
            row = each.row
            if row.gateway not in self._registry.gateways:
                host = min(self._registry.hosts, key=load.__getitem__)
                provisioner.add_gateway(row.gateway, host)
                load[host] += 1
            if each.is_new:
                provisioner.add_meter(row.gateway, row.meter)
            change_settings(self._registry, row.meter, each.settings, is_new=each.is_new)
            if each.keys is not None:
                provisioner.meter_keys.set(row.meter, each.keys)
            if self._write_bundle(bundler, each):
                bundle_count += 1
            advance()
        return bundle_count

    def _write_bundle(self, bundler: bundles.Bundler, plan: MeterPlan) -> bool:
        name = plan.row.meter
        if plan.is_new or plan.gets_password:
            bundler.write(name, self.provisioner.new_password(name) if plan.gets_password else None)
            return True
        try:
            return bundler.refresh(name)
        except bundles.SecretGoneError as error:
            self._findings.note(f"no bundle is written, since {error}", plan.row.number)
            return False

    def _write_letters(self, plan: Plan, page_urls: Mapping[str, str]) -> int:
        new_logins = set(plan.new_logins)
        count = 0
        for name in plan.gateways:
            url = page_urls[self._registry.gateways[name].host]
            if name in new_logins:
                letters.issue(self.provisioner, name, url)
                count += 1
            elif letters.refresh(self.provisioner, name, url):
                count += 1
        return count

    def _delete_orphans(self, role: ClientRole, folder: Path, known: Container[str]) -> None:
        """An import that was killed leaves bundles and letters whose secrets have never counted."""
        for handout in folder.glob("*"):
            if handout.stem in known:
                continue
            cert, key = self._site.client(role, handout.stem)
            # A file of the operator's own has no certificate beside it.
            if cert.exists():
                handout.unlink()
                key.unlink(missing_ok=True)
                cert.unlink()


@contextmanager
def importing(site: Site, findings: Findings) -> Iterator[Importer]:
    with hold_site(site):
        yield Importer(site, findings)
