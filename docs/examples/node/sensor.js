// A gateway for `testbed serve`, built from the .proto files alone.
//
//   node sensor.js 127.0.0.1:50051 < readings.csv
//
// The first line names the sensors, and each later line is one slot. An empty cell is a missing reading.
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const protos = fileURLToPath(new URL("../../../protos", import.meta.url));
const options = { includeDirs: [protos], longs: Number, defaults: true };
const { FusionService } = grpc.loadPackageDefinition(loader.loadSync("testbed/v1/fusion.proto", options)).testbed.v1;

/** One sensor: its number, its rows of the table, and its whitening filter if it has one. */
class Sensor {
  constructor(number, tables) {
    this.number = number;
    this.quiet = tables.flatMap((t) =>
      t.sensor.flatMap((sensor, row) =>
        sensor === number ? { strategy: t.strategy[row], low: t.low[row], high: t.high[row], chance: t.sendChance[row] } : [],
      ),
    );
    const covers = ({ sensors }) => sensors.first <= number && number < sensors.first + sensors.count;
    this.filter = tables.flatMap((t) => t.filters).find(covers);
    this.baseline = this.filter?.mean;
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
}

const lines = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
const names = (await lines.next()).value.split(",").map((name) => name.trim());

const metadata = new grpc.Metadata();
if (process.env.TESTBED_TOKEN) metadata.set("authorization", `Bearer ${process.env.TESTBED_TOKEN}`);
const service = new FusionService(process.argv[2] ?? "127.0.0.1:50051", grpc.credentials.createInsecure());
const stream = service.attach(metadata).on("error", (error) => {
  console.error(error.message);
  process.exit(1);
});
const responses = stream[Symbol.asyncIterator]();
const receive = async () => (await responses.next()).value;

stream.write({ hello: { name: "node", sensors: names } });
const { welcome } = await receive();
const tables = [welcome.table];
while (tables.length <= welcome.moreTables) tables.push((await receive()).table);
const sensors = welcome.sensors.map((range) => new Sensor(range.first, tables));

const lockstep = welcome.slotMs === 0;
const heartbeat = lockstep ? null : setInterval(() => stream.write({ heartbeat: {} }), welcome.heartbeatMs);
// On the wall clock the open slot is partly over, so start with the next.
let last = lockstep ? { slot: welcome.nextSlot - 1, strategy: welcome.strategy } : (await receive()).closed;

for await (const line of lines) {
  if (!line.trim()) continue;
  const cells = line.split(",");
  const batch = { slot: last.slot + 1, strategy: last.strategy, sensors: [], values: [], missing: [] };
  for (const [column, sensor] of sensors.entries()) {
    const reading = parseFloat(cells[column]);
    if (!Number.isFinite(reading)) {
      batch.missing.push(sensor.number);
      continue;
    }
    const value = sensor.whiten(reading);
    if (sensor.passes(value, batch.strategy)) {
      batch.sensors.push(sensor.number);
      batch.values.push(value);
    }
  }
  if (lockstep || batch.sensors.length || batch.missing.length) stream.write({ batch, watermark: batch.slot });
  last = (await receive()).closed;
  if (last.alarm) console.log(`alarm at slot ${last.slot}`);
}

clearInterval(heartbeat);
stream.end();
while (await receive());
service.close();
