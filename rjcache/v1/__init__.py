"""The messages and services of the wire protocol, generated from protos/ by `make protos`."""
