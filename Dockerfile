# The full image has the C compiler that the extension needs.
FROM python:3.14 AS dependencies
WORKDIR /source
ENV VIRTUAL_ENV=/opt/sidefill UV_CONSTRAINT=constraints.txt UV_BUILD_CONSTRAINT=constraints.txt \
    UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1

COPY pyproject.toml constraints.txt ./
RUN pip install --no-cache-dir --constraint constraints.txt uv \
    && uv venv "$VIRTUAL_ENV" \
    && uv pip install --requirements pyproject.toml --extra stats

FROM dependencies AS build
COPY hatch_build.py README.md LICENSE ./
COPY sidefill sidefill
COPY service service
COPY worker worker
COPY cli cli
# An install survives a failed compilation, but an image must not.
RUN uv pip install --no-deps --prefix /package . \
    && ls /package/lib/python3.14/site-packages/sidefill/native/extension-baseline-*.so

FROM python:3.14-slim
RUN useradd --uid 10001 --create-home sidefill && install -d -o sidefill -g sidefill /data
# The dependencies have a layer of their own, which a change to the source leaves cached.
COPY --from=dependencies /opt/sidefill /opt/sidefill
COPY --from=build /package /opt/sidefill
ENV PATH=/opt/sidefill/bin:$PATH SIDEFILL_DATA_DIR=/data
USER 10001
VOLUME /data
EXPOSE 8000
# Needs SIDEFILL_API_KEYS, since it listens beyond loopback.
CMD ["sidefill", "serve", "--host", "0.0.0.0"]
