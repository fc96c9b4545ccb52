FROM python:3.12.11-slim

COPY pyproject.toml requirements.lock README.md LICENSE /source/
COPY pipeline /source/pipeline
# A worker needs these extras for the records of a schema registry, and for Java's key stores.
RUN pip install --no-cache-dir --constraint /source/requirements.lock '/source[avro,pkcs12,protobuf]' \
    && rm -r /source \
    && useradd --create-home --uid 10001 beliefstream

USER 10001
WORKDIR /home/beliefstream
# The kernels are compiled at the first start, for the processor that runs them. A volume here keeps them.
ENV NUMBA_CACHE_DIR=/home/beliefstream/kernels
RUN mkdir kernels
ENV BELIEFSTREAM_LOG_FORMAT=json

EXPOSE 6066
HEALTHCHECK --start-period=2m CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:6066/healthz')"]
ENTRYPOINT ["beliefstream"]
