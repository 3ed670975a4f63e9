# The full image has the C compiler for the packed store.
FROM python:3.11 AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/rjcache \
    && /opt/rjcache/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/rjcache /opt/rjcache
ENV PATH=/opt/rjcache/bin:$PATH
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 6379 7400 7401 7402 7410 7412
CMD ["rjcache-node"]
