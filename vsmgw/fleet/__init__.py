"""Running a site: images, runtimes and supervision."""
