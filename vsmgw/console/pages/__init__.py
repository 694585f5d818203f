"""The pages. Each module has a `page`, and a template of the same name."""
