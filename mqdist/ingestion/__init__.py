"""From vendor files to stored bars."""
