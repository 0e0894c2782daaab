"""Performance measures, tables, figures and the report."""
