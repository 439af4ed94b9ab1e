"""From a table's cells to rows and bars."""
