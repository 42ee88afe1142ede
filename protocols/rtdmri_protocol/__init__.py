"""The rtdmri wire protocol and its clients."""
