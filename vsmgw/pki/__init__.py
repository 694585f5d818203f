"""Certificates, TLS settings and batch signatures."""
