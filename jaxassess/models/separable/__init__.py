"""Models in which fishing mortality is an age effect times a year effect."""
