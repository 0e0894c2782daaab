"""Index models: how covariates and policy enter a region's response."""
