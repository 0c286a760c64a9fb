"""What a market consists of: the schema, its checks, and scenario sampling."""

from pybilevel.case.core import Case

__all__ = ["Case"]
