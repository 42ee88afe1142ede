"""The rtdmri daemon. Everything in this package is private."""
