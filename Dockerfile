FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY service service
COPY migrations migrations
COPY examples examples
RUN python -m venv /opt/qregime \
    && /opt/qregime/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home qregime \
    && install --directory --owner qregime /data
COPY --from=build /opt/qregime /opt/qregime
ENV PATH="/opt/qregime/bin:$PATH" \
    QREGIME_HOST=0.0.0.0 \
    QREGIME_PORT=8000
USER 10001
# The default database is qregime.db in the working folder.
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import os, http.client as h; c = h.HTTPConnection('127.0.0.1', int(os.environ['QREGIME_PORT'])); c.request('GET', '/health/ready'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["qregime", "serve"]
