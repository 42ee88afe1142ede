"""The experiments of the four papers, rerun on the engine."""
