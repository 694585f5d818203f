"""The same journal and store in PostgreSQL, where replicas on several machines share them."""
