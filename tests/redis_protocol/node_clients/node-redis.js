// Uses node-redis on the URL that is its argument, and prints what it saw.
import { createClient } from "redis";

const client = await createClient({ url: process.argv[2] }).connect();
const keys = Array.from({ length: 100 }, (_, number) => `node:${number}`);

await client.mSet(keys.map((key) => [key, key]));
const scanned = [];
for await (const page of client.scanIterator({ MATCH: "node:1?" })) scanned.push(...page);

const seen = {
  fromPython: await client.get("python"),
  set: await client.set("greeting", "héllo", { expiration: { type: "EX", value: 1000 } }),
  setIfAbsent: await client.set("greeting", "other", { condition: "NX" }),
  some: await client.mGet(["node:7", "absent"]),
  scanned: scanned.sort(),
  counts: await Promise.all(keys.map(() => client.incr("count"))),
  transaction: await client.multi().set("n", "1").incr("n").get("n").exec(),
  pipeline: await client.multi().incr("n").del("n").get("n").execAsPipeline(),
  hash: [await client.hSet("user", { name: "Ada", age: 36 }), await client.hGetAll("user")],
  refusal: await client.xLen("stream").catch((error) => error.message),
  deleted: await client.unlink(keys),
};
await client.close();
console.log(JSON.stringify(seen));
