"""What lies behind the decorators of `sdsim.compiled`."""
