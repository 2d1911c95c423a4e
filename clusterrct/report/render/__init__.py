"""From tables to words, pictures and pages."""
