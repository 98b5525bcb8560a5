"""Many solves of one problem: in threads or on an executor, and kept in a folder."""
