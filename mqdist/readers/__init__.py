"""Vendor files in, validated bars out."""
