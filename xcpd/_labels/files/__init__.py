"""Opening files of any common format as one archive."""
