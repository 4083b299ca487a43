// Asks the node how it is, and shows the answers.
import {get} from './api.js';
import {byName, nameOf, picture, priorityBar, seen, sociability, timeline} from './charts.js';
import {byId, counted, html, plain, show, size, span, table} from './dom.js';
import {attachForms} from './messages.js';

const REFRESH_MS = 1500, MOST_ROWS = 200;

/** @param {string} text @param {string} kind @returns {void} */
function showHealth(text, kind) {
  byId('health').className = `pill ${kind}`;
  show('health', text);
}

/** @param {import('./api.js').Status} status @returns {void} */
function showStatus(status) {
  const {buffer, traffic, problems} = status;
  document.title = `${status.name} · JIMS`;
  show('name', status.name);
  show('about', [status.id.slice(0, 8), status.interfaces.map(i => i.name).join(', ') || 'no interface', status.policy, `up ${span(status.uptime_seconds)}`].join(' · '));
  showHealth(problems.length ? counted(problems.length, 'problem') : 'Healthy', problems.length ? 'bad' : 'good');
  show('problems', ...problems.map(p => html('section', {class: 'card problem'}, html('h2', {class: 'bad'}, p.code), html('p', {}, p.cause), html('p', {class: 'note'}, p.remedy))));
  show('figures', ...[
    ['In range', `${status.neighbours} of ${Math.max(status.neighbours, status.known_nodes)}`], ['Messages held', buffer.messages.toLocaleString('en')],
    ['Ours, undelivered', status.pending.toLocaleString('en')], ['Exchanged', size(traffic.bytes_sent + traffic.bytes_received)],
  ].map(([label, figure]) => html('div', {}, html('dt', {}, label), html('dd', {}, figure))));
  show('standing', status.sociability.sociable ? 'a good carrier' : 'not sociable at present');
  show('usage', `${size(buffer.bytes)} of ${size(buffer.max_bytes)}`);
  show('pending', status.pending ? `${status.pending} pending` : '');
}

/** @param {import('./api.js').Peer[]} peers @returns {void} */
function showNodes(peers) {
  peers.sort((a, b) => Number(b.neighbour) - Number(a.neighbour) || byName(a, b));
  show('picture', picture(peers));
  show('nodes', table(['Node', 'Seen', 'Sociable', 'Topics'], peers.slice(0, MOST_ROWS).map(peer =>
    [nameOf(peer), seen(peer), peer.sociable ? html('span', {class: 'star'}, '◆ yes') : '', html('td', {class: 'long', title: peer.interests.join(', ')}, peer.interests.join(', '))]),
  'No other node has been heard yet.'));
  const suggestions = peers.slice(0, MOST_ROWS).flatMap(peer => [...peer.interests.filter(topic => !/[*>]/.test(topic)).slice(0, 10), `inbox@${peer.name || peer.id}`]);
  show('destinations', ...[...new Set(suggestions)].sort().map(value => html('option', {value})));
}

/** @param {import('./api.js').Holdings[]} holdings @returns {void} */
function showBuffer(holdings) {
  show('buffer', table(['Destination', 'By priority', 'Count', 'Size'],
    holdings.slice(0, MOST_ROWS).map(held => [plain(held.destination), priorityBar(held, holdings[0].bytes), String(held.messages), size(held.bytes)]), 'The buffer is empty.'));
}

/** @param {import('./api.js').Sent[]} messages @returns {void} */
function showOutbox(messages) {
  show('outbox', table(['To', 'State', 'Age', ''], messages.map(sent => [
    plain(sent.destination), html('span', {class: `pill ${sent.state}`}, sent.state),
    sent.age_seconds ? span(sent.age_seconds) : '', html('button', {class: 'small', 'data-message': sent.message_id}, 'Why?'),
  ]), 'Nothing has been sent from this node.'));
}

/** @param {import('./api.js').Contact[]} contacts @returns {void} */
function showContacts(contacts) {
  show('timeline', ...contacts.length ? [timeline(contacts, byId('timeline').clientWidth)] : []);
  show('contacts', table(['With', 'Ago', 'Messages', 'Bytes'], [...contacts].reverse().map(({node, age_seconds: age, contact: c}) => [
    node, `${span(age)}${c.cut ? ', cut' : ''}`, `↑${c.messages_sent} ↓${c.messages_received}`, size(c.bytes_sent + c.bytes_received),
  ]), 'No exchange has ended yet.'));
}

/** @param {import('./api.js').Overlay} overlay @param {import('./api.js').Gateway[]} gateways @returns {void} */
function showLinks(overlay, gateways) {
  /** @param {string} name @param {string} state @param {string} detail @returns {import('./dom.js').Child[]} */
  const row = (name, state, detail) => [name, html('span', {class: `pill ${['connected', 'serving'].includes(state) ? 'good' : 'handed'}`}, state), html('td', {class: 'long', title: detail}, detail)];
  const rows = gateways.map(g => row(`Gateway ${g.name}`, g.state, `${g.backlog} waiting; ${g.state === 'connecting' && g.last_error || g.address || ''}`));
  if (overlay.mode !== 'off') {
    rows.unshift(row(`Overlay ${overlay.mode}`, overlay.state, overlay.mode === 'rendezvous' ? counted(overlay.edges, 'edge') : overlay.rendezvous?.address ?? overlay.last_error));
  }
  show('links', table(['Link', 'State', ''], rows, 'The overlay is off, and there is no gateway.'));
}

/** @returns {Promise<void>} */
async function refresh() {
  let answers;
  try {
    answers = await Promise.all(['status', 'peers', 'buffer', 'outbox?limit=50', 'contacts', 'sociability', 'overlay'].map(path => get('/v1/' + path)));
  } catch {
    showHealth('No answer', 'bad');
  }
  document.body.classList.toggle('stale', !answers);
  if (!answers) return;
  const [status, peers, buffer, outbox, contacts, samples, overlay] = answers;
  showStatus(status);
  showNodes(peers);
  showBuffer(buffer.destinations);
  showOutbox(outbox.messages);
  showContacts(contacts);
  showLinks(overlay, status.gateways ?? []);
  show('sociability', sociability(samples, byId('sociability').clientWidth));
}

attachForms(refresh);
for (;;) {
  if (!document.hidden) await refresh(); // a phone in a pocket must not keep the node busy
  await new Promise(resolve => setTimeout(resolve, REFRESH_MS));
}
