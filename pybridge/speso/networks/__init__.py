"""Validated, immutable inputs. Each kind has its own module."""
