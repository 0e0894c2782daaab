"""Functions that return matplotlib figures. None touches pyplot or its settings."""
