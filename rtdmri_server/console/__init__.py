"""The operator's web console and the report of a scan."""
