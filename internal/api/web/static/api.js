// The node's HTTP API, as far as the page uses it.

/** @typedef {{code: string, cause: string, remedy: string}} Problem */
/** @typedef {{name: string, state: string, address?: string, backlog: number, last_error?: string}} Gateway */
/** @typedef {{name: string, id: string, uptime_seconds: number, policy: string, interfaces: {name: string}[], neighbours: number,
 *   known_nodes: number, pending: number, problems: Problem[], gateways?: Gateway[], buffer: {messages: number, bytes: number, max_bytes: number},
 *   sociability: {sociable: boolean, score: number}, traffic: {bytes_sent: number, bytes_received: number}}} Status */
/** @typedef {{name: string, id: string, neighbour: boolean, sociable: boolean, last_seen_seconds: ?number, interests: string[]}} Peer */
/** @typedef {{destination: string, messages: number, bytes: number, by_priority: number[]}} Holdings */
/** @typedef {{message_id: string, destination: string, state: string, age_seconds: number, carriers: number}} Sent */
/** @typedef {{age_seconds: number, node: string, contact: {messages_sent: number, messages_received: number, bytes_sent: number, bytes_received: number, cut: boolean}}} Contact */
/** @typedef {{age_seconds: number, score: number, threshold: number}} Sample */
/** @typedef {{mode: string, state: string, rendezvous: ?{name: string, address: string}, edges: number, last_error: string}} Overlay */
/** @typedef {{headers: Record<string, string>, size: number, body_base64: ?string}} Message */

/** @param {string} path @param {RequestInit} [options] @returns {Promise<Response>} */
async function request(path, options) {
  const response = await fetch(path, options);
  if (response.ok) return response;
  const text = await response.text(); // a proxy's refusal is not JSON
  throw new Error(text.startsWith('{') ? JSON.parse(text).error : text);
}

/** @template T @param {string} path @returns {Promise<T>} */
export async function get(path) {
  return (await request(path, {signal: AbortSignal.timeout(10000)})).json();
}

/** @param {string} destination @param {string} priority @param {string} text @returns {Promise<Sent>} */
export async function send(destination, priority, text) {
  return (await request('/v1/messages?' + new URLSearchParams({destination, priority}), {method: 'POST', body: text})).json();
}

/**
 * Follows a topic until the signal is aborted or the connection is lost.
 * @param {string} destination @param {AbortSignal} signal @param {() => void} begun @param {(message: Message) => void} hear
 * @returns {Promise<void>}
 */
export async function follow(destination, signal, begun, hear) {
  const response = await request('/v1/follow?' + new URLSearchParams({destination}), {signal});
  begun();
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let unread = '', part; !(part = await reader.read()).done;) {
    const lines = (unread + part.value).split('\n');
    unread = lines.pop();
    lines.forEach(line => hear(JSON.parse(line)));
  }
}
