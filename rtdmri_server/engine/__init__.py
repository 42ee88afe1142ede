"""One scan: stages mapped over slabs on a worker pool. No sockets, files or deadlines."""
