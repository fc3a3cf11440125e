"""Following markers from view to view."""
