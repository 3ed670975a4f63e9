// Uses ioredis on the URL that is its argument, and prints what it saw.
import Redis from "ioredis";

const client = new Redis(process.argv[2]);
const keys = Array.from({ length: 100 }, (_, number) => `node:${number}`);
const results = (pairs) => pairs.map(([error, result]) => error?.message ?? result);

await client.mset(keys.flatMap((key) => [key, key]));
const scanned = [];
for await (const page of client.scanStream({ match: "node:1?" })) scanned.push(...page);

const seen = {
  fromPython: await client.get("python"),
  set: await client.set("greeting", "héllo", "EX", 1000),
  setIfAbsent: await client.set("greeting", "other", "NX"),
  some: await client.mget("node:7", "absent"),
  scanned: scanned.sort(),
  counts: await Promise.all(keys.map(() => client.incr("count"))),
  transaction: results(await client.multi().set("n", "1").incr("n").get("n").exec()),
  pipeline: results(await client.pipeline().incr("n").del("n").get("n").exec()),
  hash: [await client.hset("user", { name: "Ada", age: 36 }), await client.hgetall("user")],
  refusal: await client.xlen("stream").catch((error) => error.message),
  deleted: await client.unlink(keys),
};
await client.quit();
console.log(JSON.stringify(seen));
