"""Work on a site's stored data: backup, check, resharding and the move to PostgreSQL."""
