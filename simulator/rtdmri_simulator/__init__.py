"""Everything that feeds the server: phantoms, faults, file readers, replay and bridges."""
