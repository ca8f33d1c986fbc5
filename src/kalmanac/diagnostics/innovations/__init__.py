"""Tests of a filter's innovations, and pictures of them."""
