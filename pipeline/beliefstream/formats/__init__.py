"""One module for each format of network file or case log."""
