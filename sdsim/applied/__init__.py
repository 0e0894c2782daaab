"""Work on a user's own table: the fit, its checks, its sensitivity and its report."""
