"""Programs that use a site from outside, under a certificate of their own."""
