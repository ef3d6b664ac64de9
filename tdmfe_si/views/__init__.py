"""Pictures, terminal tables and HTML reports."""
