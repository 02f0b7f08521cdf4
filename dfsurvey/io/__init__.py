"""Table input: files, streamed datasets, and the tables of other libraries."""

from dfsurvey.io.reader import read_table

__all__ = ["read_table"]
