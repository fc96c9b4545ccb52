"""One module for each format of network file. `formats` chooses among them."""
