"""First-order methods for the sparse linear rows that constraint generation keeps."""
