// Limits each name through every URL at once, and prints what it saw. Its argument is [urls, names].
import Redis from "ioredis";
import { RateLimiterRedis } from "rate-limiter-flexible";

const [urls, names] = JSON.parse(process.argv[2]);
const clients = urls.map((url) => new Redis(url));
const limiters = clients.map(
  (storeClient) => new RateLimiterRedis({ storeClient, keyPrefix: "limit", points: 50, duration: 1000 }),
);
const [first, second, third] = limiters;

// The library rejects both when the limit is reached and when the server fails.
const attempt = (limiter, name) =>
  limiter.consume(name).catch((reason) => (reason instanceof Error ? Promise.reject(reason) : null));

const seen = {};
for (const name of names) {
  const attempts = Array.from({ length: 120 }, (_, n) => attempt(limiters[n % limiters.length], name));
  const passes = (await Promise.all(attempts)).filter(Boolean);
  const state = await first.get(name);
  await second.delete(name);
  const afterDelete = await attempt(third, name);
  await first.block(name, 1000);
  seen[name] = {
    pointsLeftAfterEachPass: passes.map((pass) => pass.remainingPoints).sort((a, b) => a - b),
    consumed: state.consumedPoints,
    expires: state.msBeforeNext > 0,
    passesWhenBlocked: (await attempt(second, name)) !== null,
    passesWhenDeleted: afterDelete !== null,
  };
}
await Promise.all(clients.map((client) => client.quit()));
console.log(JSON.stringify(seen));
