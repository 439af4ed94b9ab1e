"""The regression of observed variance on filtered past returns, shared by two methods."""
