"""Tests of sdsim."""
