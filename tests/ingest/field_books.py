"""The field books that the tests of roles share."""

from tests.ingest.support import (
    make_field_book,
)

FIELD_BOOK = make_field_book()
MINIMAL_BOOK = FIELD_BOOK[["gen", "loc", "year", "rep", "yield"]]
DESIGN = [("rep", "group"), ("block", "group"), ("row", "position"), ("col", "position")]
