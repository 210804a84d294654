"""Tests of one fit against another."""
