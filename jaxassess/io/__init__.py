"""Readers and writers: stocks, model configurations and saved fits."""
