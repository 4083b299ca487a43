// Drives jimsd with @stomp/stompjs over the unix socket, and prints what each feature delivered.
import net from 'node:net';
import { Client } from '@stomp/stompjs';

// stompjs expects a WebSocket, so this gives a stream socket the same shape.
function openSocket() {
  const stream = net.connect(process.env.JIMS_SOCKET);
  const socket = { readyState: 0, url: 'unix:', send: (data) => stream.write(typeof data === 'string' ? data : new Uint8Array(data)), close: () => stream.end() };
  stream.on('connect', () => { socket.readyState = 1; socket.onopen(); });
  stream.on('data', (data) => socket.onmessage({ data: new Uint8Array(data).buffer }));
  stream.on('close', () => { socket.readyState = 3; socket.onclose?.({}); });
  return socket;
}

let receipts = 0;

async function connect(connectHeaders = {}) {
  const client = new Client({ webSocketFactory: openSocket, connectHeaders, reconnectDelay: 0 });
  client.onStompError = (frame) => { throw new Error(frame.headers.message); };
  await new Promise((resolve) => { client.onConnect = resolve; client.activate(); });
  const confirmed = (act) => new Promise((resolve) => {
    const receipt = `r${++receipts}`;
    client.watchForReceipt(receipt, resolve);
    act({ receipt });
  });
  const inbox = [];
  let wake = () => {};
  const next = async () => {
    while (inbox.length === 0) await new Promise((resolve) => { wake = resolve; });
    return inbox.shift();
  };
  return {
    client, confirmed, next,
    send: (destination, body, headers) => confirmed((r) => client.publish({ destination, body, headers: { ...headers, ...r } })),
    subscribe: (destination, headers) => confirmed((r) => client.subscribe(destination, (m) => { inbox.push(m); wake(); }, { ...headers, ...r })),
    async bodiesUntil(last) {
      const bodies = [];
      for (let m = await next(); m.body !== last; m = await next()) bodies.push(m.body);
      return bodies.join(' ');
    },
  };
}

const sender = await connect();

const plain = await connect();
await plain.subscribe('/topic/js.news');
for (const body of ['héllo', 'world', 'end']) await sender.send('/topic/js.news', body);
console.log('publish:', await plain.bodiesUntil('end'));

const picky = await connect();
await picky.subscribe('/topic/js.depths', { selector: "depth > 9 AND site LIKE 'n%'" });
for (const [body, depth, site] of [['shallow', 2, 'north'], ['deep', 10, 'north'], ['south', 50, 'south'], ['end', 99, 'n']]) {
  await sender.send('/topic/js.depths', body, { depth, site });
}
console.log('selector:', await picky.bodiesUntil('end'));

async function attach() {
  const c = await connect({ 'client-id': 'node' });
  await c.subscribe('/topic/js.log', { ack: 'client', 'durable-subscription-name': 'log' });
  return c;
}
const durable = await attach();
await sender.send('/topic/js.log', 'first');
const first = await durable.next();
await durable.confirmed((r) => first.ack(r));
await durable.client.deactivate();
for (const body of ['while-away', 'end']) await sender.send('/topic/js.log', body);
console.log('durable:', await (await attach()).bodiesUntil('end'));

for (const [name, finish] of [['aborted', 'abort'], ['committed', 'commit']]) {
  const transaction = sender.client.begin();
  for (const n of [1, 2]) await sender.send('/queue/js', name + n, { transaction: transaction.id });
  transaction[finish]();
}
const worker = await connect();
await worker.subscribe('/queue/js', { ack: 'client' });
const taken = await worker.next();
const work = worker.client.begin();
taken.ack({ transaction: work.id });
await worker.send('/queue/js', 'end', { transaction: work.id });
work.commit();
await worker.client.deactivate();
const rest = await connect();
await rest.subscribe('/queue/js');
console.log('transaction:', taken.body, await rest.bodiesUntil('end'));
process.exit(0);
