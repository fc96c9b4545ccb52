"""The shell that runs a finite log through the processor, on one core or several."""
