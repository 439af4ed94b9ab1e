"""The store: bars, reusable intermediate results and published runs."""
