"""Scoring any policy exactly, and running trained ones without Ray."""
