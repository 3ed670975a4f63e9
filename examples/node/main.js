// Usage: npm install && node main.js HOST:PORT, with the gRPC address of any node.
"use strict";

const { Client } = require("./client");

async function tour(cache) {
  await cache.put("greeting", "héllo from Node", 600);
  await cache.putMany([
    ["bytes", Buffer.from([0, 255])],
    ["count", 41n],
    ["a", "1"],
    ["b", "2"],
  ]);
  console.log("greeting:", await cache.get("greeting"));
  console.log("deleted:", await cache.delete("a"), await cache.deleteMany(["a", "b"]));
  console.log("a:", await cache.get("a"));

  // Whatever Python has put under these keys, in the namespace "example".
  for (const [key, value] of await cache.getMany(["py:text", "py:bytes", "py:int"])) {
    console.log(`${key}:`, value);
  }
}

const cache = new Client(process.argv[2] ?? "127.0.0.1:7401", { namespace: "example" });
tour(cache)
  .catch((error) => {
    console.error(error.message);
    process.exitCode = 1;
  })
  .finally(() => cache.close());
