"""The daemon around the engine: ingest, journal, publishing, export and metrics."""
