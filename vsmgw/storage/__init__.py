"""A gateway host's journal and a concentrator's reading store.

This folder has the types, the interfaces and the rules that hold for every store. `sqlite` and
`postgres` implement them, with the same file name for the same job, and never import each other.
`vsmgw.site.backend.open_backend` picks the one that a site uses.
"""
