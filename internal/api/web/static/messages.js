// Sending, following, and asking why.
import {follow, get, send} from './api.js';
import {byId, html, plain, show, size} from './dom.js';

const MOST_SHOWN = 200;

/** @param {string} typed @returns {string} */
const destinationOf = typed => /^\/(topic|queue)\//.test(typed) ? typed : (typed.includes('@') ? '/queue/' : '/topic/') + typed;

/** @param {string} id @param {unknown} error @returns {void} */
const complain = (id, error) => show(id, html('span', {class: 'bad'}, error instanceof Error ? error.message : String(error)));

/** @param {import('./api.js').Message} message @returns {string} */
function textOf(message) {
  const bytes = Uint8Array.from(atob(message.body_base64 ?? ''), character => character.charCodeAt(0)), cut = bytes.length < message.size;
  try {
    return new TextDecoder('utf-8', {fatal: true}).decode(bytes, {stream: cut}) + (cut ? `… (${size(message.size)} in all)` : '');
  } catch {
    return `(${size(message.size)}, not text)`;
  }
}

/** @param {import('./api.js').Message} message @returns {void} */
function showMessage(message) {
  const inbox = byId('inbox');
  inbox.prepend(html('li', {}, html('p', {class: 'quiet'}, html('b', {}, message.headers.origin), ' to ', plain(message.headers.destination)),
    html('p', {class: 'body'}, textOf(message))));
  inbox.children[MOST_SHOWN]?.remove();
}

/** @param {string} topic @param {AbortSignal} signal @returns {Promise<void>} */
async function keepFollowing(topic, signal) {
  /** @returns {void} */
  const begun = () => { show('inbox'); show('following', `Following ${topic}. The node now asks the mesh for it.`); };
  while (!signal.aborted) {
    try {
      await follow(destinationOf(topic), signal, begun, showMessage);
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof TypeError)) return complain('following', error); // refused, rather than cut off
    }
    show('following', 'The connection was lost; trying again.');
    await new Promise(resolve => setTimeout(resolve, 2000));
  }
}

/** @param {() => void} refresh @returns {void} */
export function attachForms(refresh) {
  let following = new AbortController();
  byId('follow').addEventListener('submit', event => {
    event.preventDefault();
    following.abort();
    following = new AbortController();
    keepFollowing(byId('topic').value.trim(), following.signal);
  });
  byId('send').addEventListener('submit', async event => {
    event.preventDefault();
    const button = byId('send').querySelector('button');
    button.disabled = true;
    try {
      const sent = await send(destinationOf(byId('destination').value.trim()), byId('priority').value, byId('text').value);
      byId('text').value = '';
      show('sent', `Stored as ${sent.message_id}.`);
      refresh();
    } catch (error) {
      complain('sent', error);
    }
    button.disabled = false;
  });
  byId('outbox').addEventListener('click', event => {
    const id = /** @type {HTMLElement} */ (event.target).dataset.message;
    if (id) get(`/v1/trace/${id}`).then(trace => show('why', html('b', {}, id), ': ', trace.reason), error => complain('why', error));
  });
}
