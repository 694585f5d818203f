"""How many servers a town needs, what their failures cost it, and where they stand."""
