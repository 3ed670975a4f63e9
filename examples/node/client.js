// A client of the Cache service. It knows nothing of the ring: any node routes for it.
"use strict";

const path = require("node:path");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const PROTO = path.join(__dirname, "../../protos/rjcache/v1/cache.proto");
const definition = loader.loadSync(PROTO, { enums: String, defaults: true });
const { Cache } = grpc.loadPackageDefinition(definition).rjcache.v1;

// gRPC's default of 4 MiB is less than a value may be. This fits the largest GetMany.
const OPTIONS = { "grpc.max_receive_message_length": 96 * 2 ** 20 };

// A Buffer, a string and a BigInt are Python's bytes, str and int.
function encode(value) {
  if (Buffer.isBuffer(value)) return { value, encoding: "ENCODING_BYTES" };
  if (typeof value === "string") return { value: Buffer.from(value), encoding: "ENCODING_TEXT" };
  if (typeof value === "bigint") {
    return { value: Buffer.from(String(value)), encoding: "ENCODING_INTEGER" };
  }
  throw new TypeError(`a value is a Buffer, a string or a BigInt, not ${typeof value}`);
}

function decode({ value, encoding }) {
  if (encoding === "ENCODING_BYTES") return value;
  if (encoding === "ENCODING_TEXT") return value.toString();
  if (encoding === "ENCODING_INTEGER") return BigInt(value.toString());
  throw new TypeError(`this client does not read ${encoding}`);
}

// As a string, a key would be taken for base64.
const toBytes = (key) => Buffer.from(key);

class Client {
  constructor(address, { namespace = "", timeoutMs = 10_000 } = {}) {
    this.stub = new Cache(address, grpc.credentials.createInsecure(), OPTIONS);
    this.namespace = namespace;
    this.timeoutMs = timeoutMs;
  }

  async get(key) {
    const reply = await this.#call("Get", { key: toBytes(key) });
    return reply.found ? decode(reply) : undefined;
  }

  // ttl is in seconds.
  async put(key, value, ttl) {
    await this.#call("Put", { key: toBytes(key), ...encode(value), ttl });
  }

  async delete(key) {
    return (await this.#call("Delete", { key: toBytes(key) })).found;
  }

  async getMany(keys) {
    const { items } = await this.#call("GetMany", { keys: keys.map(toBytes) });
    return new Map(items.map((item) => [item.key.toString(), decode(item)]));
  }

  async putMany(entries, ttl) {
    const items = [...entries].map(([key, value]) => ({ key: toBytes(key), ...encode(value) }));
    await this.#call("PutMany", { items, ttl });
  }

  async deleteMany(keys) {
    return (await this.#call("DeleteMany", { keys: keys.map(toBytes) })).deleted;
  }

  close() {
    this.stub.close();
  }

  #call(method, fields) {
    const request = { namespace: this.namespace, ...fields };
    const options = { deadline: Date.now() + this.timeoutMs };
    return promisify(this.stub[method]).call(this.stub, request, options);
  }
}

module.exports = { Client };
