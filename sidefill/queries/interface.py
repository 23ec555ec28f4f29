"""The definition of a query, which its route, its command and `Result` share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sidefill.queries.costs import Cost
from sidefill.queries.tables import ReplyTable, tabulate_fields
from sidefill.schemas.base import Request, ResponseWithIssues
from sidefill.stored_fit import StoredFit

EXAMPLE_ESTIMATE = {"mean": 5.2, "sd": 0.3, "lower": 4.6, "upper": 5.8}
EXAMPLE_ESTIMATES = {name: [value] for name, value in EXAMPLE_ESTIMATE.items()}


@dataclass(frozen=True, kw_only=True)
class Query[RequestT: Request, ReplyT: ResponseWithIssues]:
    request_model: type[RequestT]
    """Its fields, with their docstrings, are the route's parameters and the command's flags."""
    reply_model: type[ReplyT]
    compute: Callable[[StoredFit, RequestT], ReplyT]
    estimate_cost: Callable[[StoredFit, RequestT], Cost]
    """The service rejects a request whose estimate exceeds its limits."""
    cost_advice: str = ""
    """How to make such a request cheaper, as a sentence without its period."""
    tabulate: Callable[[ReplyT], ReplyTable] = tabulate_fields
    """Converts the reply to the table that CSV, the terminal and a frame show."""
    example: Mapping[str, Any]
    """A reply, for the OpenAPI document."""
    has_nested_request: bool = False
    """If set, the route takes the request as a POST body, and the command is written by hand."""
    url_fields: tuple[str, ...] = ()
    """The fields of a nested request that the query string may also set."""

    def run(self, fit: StoredFit, fields: Mapping[str, Any]) -> ReplyT:
        """Validate `fields` as a request, and compute its reply."""
        return self.compute(fit, self.request_model.parse_input(fields))
