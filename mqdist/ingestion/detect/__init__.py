"""What a table's columns hold, and how they are spelt."""
