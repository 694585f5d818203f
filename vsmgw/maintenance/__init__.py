"""Work on a site's stored data: backup, check, resharding, upgrade, and the move to PostgreSQL."""
