// A gateway for `testbed serve`, built from the .proto files alone.
//
//   node sensor.js 127.0.0.1:50051 < readings.csv
//
// The first line names the sensors. An empty cell is a missing reading. Each later line is one slot, or on the
// event clock starts with its time, in ISO 8601 or seconds since 1970. Lines must come in order of time.
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const protos = fileURLToPath(new URL("../../../protos", import.meta.url));
const options = { includeDirs: [protos], longs: Number, defaults: true };
const { FusionService } = grpc.loadPackageDefinition(loader.loadSync("testbed/v1/fusion.proto", options)).testbed.v1;

/** One sensor: its number, its rows of the tables, and its whitening filter if it has one. */
class Sensor {
  constructor(number, tables) {
    this.number = number;
    const rows = (parts, row) => parts.flatMap((t) => t.sensor.flatMap((n, k) => (n === number ? row(t, k) : [])));
    const scores = tables.flatMap((t) => t.scores ?? []);
    this.quiet = rows(tables, (t, k) => ({ strategy: t.strategy[k], low: t.low[k], high: t.high[k], chance: t.sendChance[k] }));
    this.points = rows(scores, (t, k) => ({ reading: t.reading[k], score: t.score[k] }));
    this.step = scores[0]?.step;
    // The server tells by a new number of millions that the total has started again.
    this.total = this.sent = 1e6 * Math.floor(1e4 * Math.random());
    const covers = ({ sensors }) => sensors.first <= number && number < sensors.first + sensors.count;
    this.filter = tables.flatMap((t) => t.filters).find(covers);
    this.baseline = this.filter?.mean;
  }

  /** What to send for a reading, or undefined to keep quiet. */
  judge(reading, strategy) {
    const x = this.whiten(reading);
    if (!this.points.length) return this.passes(x, strategy) ? x : undefined;
    this.total += this.score(x); // running-sums
    return Math.abs(this.total - this.sent) >= this.step ? (this.sent = this.total) : undefined;
  }

  whiten(x) {
    if (!this.filter) return x;
    const { weights, clip, follow } = this.filter;
    this.past ??= weights.map(() => x);
    const forecast = weights.reduce((sum, w, k) => sum + w * (this.past[k] - this.baseline), this.baseline);
    const result = Math.max(-clip, Math.min(clip, x - forecast));
    this.past = [forecast + result, ...this.past].slice(0, weights.length);
    if (Math.abs(result) <= clip / 2) this.baseline += follow * (forecast + result - this.baseline);
    return result;
  }

  passes(x, strategy) {
    const row = this.quiet.find((r) => r.strategy === strategy && r.low <= x && x <= r.high);
    return !row || Math.random() < row.chance;
  }

  /** On the broken line through the points, which is level beyond its ends. */
  score(x) {
    const next = this.points.findIndex((point) => point.reading > x);
    if (next <= 0) return this.points.at(next).score;
    const [a, b] = this.points.slice(next - 1);
    return a.score + ((b.score - a.score) / (b.reading - a.reading)) * (x - a.reading);
  }
}

const metadata = new grpc.Metadata();
if (process.env.TESTBED_TOKEN) metadata.set("authorization", `Bearer ${process.env.TESTBED_TOKEN}`);
const service = new FusionService(process.argv[2] ?? "127.0.0.1:50051", grpc.credentials.createInsecure());
const fail = (error) => {
  console.error(error.message);
  process.exit(1);
};
const { eventClock } = await promisify(service.getStatus).call(service, {}, metadata).catch(fail);

const input = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
const names = (await input.next()).value.split(",").map((name) => name.trim()).slice(eventClock ? 1 : 0);

/** Open the stream. A scheme that has no table, such as one that learns, gets every reading. */
async function attach(censoring) {
  const stream = service.attach(metadata);
  const responses = stream[Symbol.asyncIterator]();
  stream.write({ hello: { name: "node", sensors: names, censoring, quiet: Boolean(eventClock) } });
  try {
    const { welcome } = (await responses.next()).value;
    return { stream, welcome, receive: async () => (await responses.next().catch(fail)).value };
  } catch (error) {
    return error.code === grpc.status.FAILED_PRECONDITION && censoring === "CENSORING_TABLE" ? attach("CENSORING_SERVER") : fail(error);
  }
}

const { stream, welcome, receive } = await attach("CENSORING_TABLE");
const tables = welcome.table ? [welcome.table] : [];
for (let more = welcome.moreTables; more; more--) tables.push((await receive()).table);
const sensors = welcome.sensors.map((range) => new Sensor(range.first, tables));

function judge(readings, strategy) {
  const batch = { strategy, sensors: [], values: [], missing: [] };
  for (const [column, sensor] of sensors.entries()) {
    const value = Number.isFinite(readings[column]) ? sensor.judge(readings[column], strategy) : null;
    if (value === null) batch.missing.push(sensor.number);
    else if (value !== undefined) {
      batch.sensors.push(sensor.number);
      batch.values.push(value);
    }
  }
  return batch;
}
const hasNews = (batch) => batch.sensors.length > 0 || batch.missing.length > 0;

function heard(closed) {
  if (closed.alarm) console.log(`alarm at slot ${closed.slot}`);
  return closed;
}

/** Lockstep and the wall clock: a line takes the open slot, and waits for it to close. */
async function feedBySlot() {
  const lockstep = welcome.slotMs === 0;
  const heartbeat = lockstep ? null : setInterval(() => stream.write({ heartbeat: {} }), welcome.heartbeatMs);
  // On the wall clock the open slot is partly over, so start with the next.
  let last = lockstep ? { slot: welcome.nextSlot - 1, strategy: welcome.strategy } : (await receive()).closed;
  for await (const line of input) {
    if (!line.trim()) continue;
    const batch = { slot: last.slot + 1, ...judge(line.split(",").map(parseFloat), last.strategy) };
    if (lockstep || hasNews(batch)) stream.write({ batch, watermark: batch.slot });
    last = heard((await receive()).closed);
  }
  clearInterval(heartbeat);
  stream.end();
  while (await receive());
}

/** The event clock: send what passes, under its time, and wait for nothing. A silent period costs no message. */
async function feedByTime() {
  // Times are in microseconds, since nanoseconds do not fit a JavaScript number.
  const [period, offset] = [eventClock.periodNs / 1000, eventClock.offsetNs / 1000];
  const startOf = (index) => `${BigInt(index * period + offset) * 1000n}`;
  let strategy = welcome.strategy;
  const listening = (async () => {
    for (let response; (response = await receive()); ) if (response.closed) strategy = heard(response.closed).strategy;
  })();

  let open; // The period that is being gathered, and each sensor's latest reading in it.
  let readings = [];
  let stated, marked; // The strategy that the server knows of, and the period that the last watermark stopped at.
  const skipped = { late: 0, garbled: 0 };
  const send = (request) => {
    const counts = skipped.late || skipped.garbled ? { skipped: { ...skipped } } : {};
    skipped.late = skipped.garbled = 0;
    const mark = open === undefined ? {} : { watermarkNs: startOf((marked = open)) };
    return stream.write({ ...request, ...mark, ...counts });
  };
  /** Judge the open period, and go on to a later one. Say whether the stream has room for more. */
  const moveTo = (index, isLast = false) => {
    let hasRoom = true;
    if (open !== undefined) {
      const batch = { timeNs: startOf(open++), ...judge(readings, strategy) };
      // A gap starts at the watermark, and a watermark may not leap by more than Limits.slots_ahead.
      const needsMark = isLast || index > open || open - marked >= welcome.limits.slotsAhead / 4;
      if (hasNews(batch) || stated !== strategy) hasRoom = send({ batch });
      else if (needsMark) hasRoom = send({});
      stated = strategy;
    }
    const isGap = index !== open;
    [open, readings] = [index, []];
    return isGap ? send({ gap: { untilNs: startOf(index) } }) : hasRoom;
  };

  const heartbeat = setInterval(() => send({ heartbeat: {} }), welcome.heartbeatMs);
  for await (const line of input) {
    if (!line.trim()) continue;
    const [time, ...cells] = line.split(",").map((cell) => cell.trim());
    const zoned = /(Z|[+-]\d\d:?\d\d)$/.test(time) ? time : `${time}Z`;
    const microseconds = /^[\d.]+$/.test(time) ? Math.round(time * 1e6) : Date.parse(zoned) * 1000;
    const index = Math.floor((microseconds - offset) / period);
    if (!Number.isSafeInteger(microseconds)) skipped.garbled++;
    else if (index < open) skipped.late += cells.length;
    else {
      if (index !== open && !moveTo(index)) await once(stream, "drain");
      readings = cells.map(parseFloat).map((x, column) => (Number.isFinite(x) ? x : readings[column]));
    }
  }
  clearInterval(heartbeat);
  if (open !== undefined) moveTo(open + 1, true);
  stream.end();
  await listening;
}

stream.on("error", fail);
await (eventClock ? feedByTime() : feedBySlot());
service.close();
