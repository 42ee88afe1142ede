"""The rtdmri command."""
