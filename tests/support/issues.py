"""Look up issues by code, in a result, a verdict, a reply or a frame."""

from contextlib import contextmanager

import pandas as pd
import pytest

from sidefill import InputError
from sidefill.issues import Issue


def list_issues(source):
    if isinstance(source, pd.DataFrame | pd.Series):
        return [Issue(**fields) for fields in source.attrs["issues"]]
    return source.issues


def list_codes(source):
    return [issue.code for issue in list_issues(source)]


def get_issue(source, code):
    """Return the only issue with `code`."""
    assert list_codes(source).count(code) == 1, list_issues(source)
    return list_issues(source)[list_codes(source).index(code)]


@contextmanager
def raises_code(code, match=None, error_type=InputError):
    """`match` is for the ids and values that the message must name."""
    with pytest.raises(error_type, match=match) as raised:
        yield raised
    assert raised.value.code == code, raised.value
