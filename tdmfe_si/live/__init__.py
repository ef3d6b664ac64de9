"""Record, clean and publish a stream while it runs."""
