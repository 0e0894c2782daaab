"""The findings of the bundled studies, and the code that writes them."""
