"""Base classes and annotated types for all schemas."""

import ast
import inspect
from collections.abc import Callable, Mapping
from functools import cache, reduce
from itertools import pairwise
from operator import or_
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    GetPydanticSchema,
    Tag,
    ValidationError,
)

from sidefill.issues import Issue, format_issues
from sidefill.schemas.field_errors import convert_errors

MAX_LEVEL = 0.9999
# A command uses few of the models, so each builds its validator on first use.
_CONFIG = ConfigDict(frozen=True, defer_build=True)

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(ge=1e-100, le=1e100)]
Level = Annotated[
    float, Field(gt=0, le=MAX_LEVEL, description="The intervals' coverage probability.")
]

# R's JSON writers send a vector of length 1 as a scalar, and an empty mapping as an empty list.
ACCEPT_SCALAR = BeforeValidator(
    lambda value: [value] if isinstance(value, str | int | float | None) else value
)
ACCEPT_EMPTY_LIST = BeforeValidator(
    lambda value: {} if isinstance(value, list) and not value else value
)


def discriminate_by_type(first_type: type) -> GetPydanticSchema:
    """Annotate a union, so that a failure gives one error and not one for each member.

    An instance of `first_type` is validated by the first member, and other values by the rest.
    """

    def select_tag(value: Any) -> str:
        return "<first>" if isinstance(value, first_type) else "<rest>"

    def build_schema(union: Any, handler: GetCoreSchemaHandler) -> Any:
        first, *rest = get_args(union)
        tagged: Any = Annotated[first, Tag("<first>")] | Annotated[reduce(or_, rest), Tag("<rest>")]
        return handler.generate_schema(Annotated[tagged, Discriminator(select_tag)])

    return GetPydanticSchema(build_schema)


def document_choices(list_choices: Callable[[], list[str]]) -> Any:
    """Annotate a string with the names that a registry has when the JSON schema is built."""
    return Field(json_schema_extra=lambda schema: schema.update(enum=[*list_choices()]))


def require_choice(list_choices: Callable[[], list[str]]) -> AfterValidator:
    """Annotate a string that must be one of the names that a registry has at validation."""

    def validate_choice(value: str) -> str:
        if value not in (choices := list_choices()):
            raise ValueError(f"Input should be one of {', '.join(map(repr, choices))}")
        return value

    return AfterValidator(validate_choice)


class Request(BaseModel):
    """An input model. An unknown field is an error."""

    # Any constraint on strings makes Pydantic reject lone surrogates, which UTF-8 cannot encode.
    model_config = _CONFIG | ConfigDict(
        extra="forbid", str_min_length=0, use_attribute_docstrings=True
    )

    @classmethod
    def parse_input(cls, fields: Mapping[str, Any] | str | bytes) -> Self:
        """Validate a mapping or JSON text, raising `InputError`."""
        try:
            if isinstance(fields, str | bytes):
                return cls.model_validate_json(fields)
            return cls.model_validate(fields)
        except ValidationError as error:
            raise convert_errors(error.errors(include_input=False)) from None


@cache
def _read_field_docstrings(model: type) -> dict[str, str]:
    docstrings = {}
    for statements in pairwise(ast.iter_child_nodes(ast.parse(inspect.getsource(model)).body[0])):
        match statements:
            case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(docstring))):
                docstrings[name] = inspect.cleandoc(docstring)
    return docstrings


class ResponseModel(BaseModel):
    """An output model. Unknown fields are ignored, so old clients read new servers."""

    model_config = _CONFIG

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> Any:
        """Replaces `use_attribute_docstrings`, which would parse the source on every import."""
        schema = handler(core_schema)
        properties = handler.resolve_ref_schema(schema)["properties"]
        for model in cls.__mro__[: cls.__mro__.index(ResponseModel)]:
            for name, docstring in _read_field_docstrings(model).items():
                properties.get(name, {}).setdefault("description", docstring)
        return schema

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A field that was added after the model was pickled takes its default, as in JSON."""
        super().__setstate__(state)
        for name, field in type(self).model_fields.items():
            if name not in vars(self) and not field.is_required():
                vars(self)[name] = field.get_default(
                    call_default_factory=True, validated_data=vars(self)
                )


class ResponseWithIssues(ResponseModel):
    """Construct it with `issues`, from which `notes` is derived."""

    issues: list[Issue] = []
    """The `notes`, each with a code and a severity."""
    notes: list[str] = Field(default_factory=lambda fields: format_issues(fields["issues"]))
    """The `issues` as text."""
