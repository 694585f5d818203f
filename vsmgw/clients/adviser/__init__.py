"""A sample recipient: an energy adviser. It needs only its own certificate and the site's CA."""
