"""One module for each format of case log, and frames. `logs` chooses among them."""
