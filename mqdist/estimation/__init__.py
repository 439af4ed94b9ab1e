"""From series to kernels: the layouts, and the methods that solve their equations."""
