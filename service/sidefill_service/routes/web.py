"""The web page: static files that use the same API as any other client."""

from html import escape
from pathlib import Path
from string import Template
from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse

from sidefill import report
from sidefill.core.families.registry import FAMILIES
from sidefill.core.models.registry import MODELS

router = APIRouter(include_in_schema=False)

_DIRECTORY = Path(__file__).parent.parent / "web"
_SHARED_STYLE = Path(report.__file__).with_name("sections.css")
# Inline styles and data: images are for reports opened from memory, which inherit this policy.
_CONTENT_SECURITY_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
)
_HEADERS = {"Content-Security-Policy": _CONTENT_SECURITY_POLICY, "Cache-Control": "no-cache"}


def _add_file_route(route: str, file: Path) -> None:
    @router.get(route)
    async def get_file() -> FileResponse:
        return FileResponse(file, headers=_HEADERS)


@router.get("/")
def render_page() -> HTMLResponse:
    families = (
        f'<option value="{name}">{name}: {escape(family.support_description)}'
        for name, family in FAMILIES.items()
    )
    page = Template((_DIRECTORY / "index.html").read_text(encoding="utf-8")).substitute(
        families="".join(families), models="".join(f"<option>{name}" for name in MODELS)
    )
    return HTMLResponse(page, headers=_HEADERS)


for _file in (*_DIRECTORY.glob("*.js"), _DIRECTORY / "style.css", _SHARED_STYLE):
    _add_file_route(f"/{_file.name}", _file)


@router.get("/example/{table}.csv")
def get_example(table: Literal["y", "x", "z"]) -> Response:
    from sidefill.example import simulate_trial  # It imports pandas.

    return Response(getattr(simulate_trial(), table).to_csv(), media_type="text/csv")


@router.get("/docs")
async def render_docs() -> HTMLResponse:
    """Its URLs are relative, like the page's, so they work under any path prefix."""
    return get_swagger_ui_html(
        title="sidefill API",
        openapi_url="docs.json",
        swagger_js_url="static-offline-docs/swagger-ui-bundle.js",
        swagger_css_url="static-offline-docs/swagger-ui.css",
        swagger_favicon_url="data:,",
    )


@router.get("/docs.json")
async def get_relative_document(request: Request) -> JSONResponse:
    return JSONResponse(request.app.openapi() | {"servers": [{"url": "."}]})
