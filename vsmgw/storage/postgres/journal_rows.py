# TRANSITIONAL
from vsmgw.storage.postgres.journal_tables import page_after as page_after
