"""Each study's page. The prose is fixed; every number in it comes from the results."""
