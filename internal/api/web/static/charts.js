// The pictures.
import {size, span, svg} from './dom.js';

/** @typedef {import('./api.js').Peer} Peer */

const MOST_DRAWN = 72;

/** @param {Peer} peer @returns {string} */
export const nameOf = peer => peer.name || peer.id.slice(0, 8);

/** @param {Peer} peer @returns {string} */
export const seen = peer => peer.neighbour ? 'in range' : peer.last_seen_seconds === null ? 'heard of' : `${span(peer.last_seen_seconds)} ago`;

/** @param {Peer} a @param {Peer} b @returns {number} */
export const byName = (a, b) => nameOf(a).localeCompare(nameOf(b), 'en', {numeric: true});

/** @param {string} text @param {number} most @returns {string} */
const clip = (text, most) => [...text].length > most ? [...text].slice(0, most - 1).join('') + '…' : text;

/** @param {Peer} peer @param {number} x @param {number} y @param {number} radius @returns {SVGElement} */
function mark(peer, x, y, radius) {
  const kind = {class: `${peer.neighbour ? 'near' : 'far'}${peer.sociable ? ' sociable' : ''}`}, r = radius * 1.35;
  const title = svg('title', {}, `${nameOf(peer)}: ${seen(peer)}`);
  return peer.sociable ? svg('path', {...kind, d: `M${x} ${y - r}l${r} ${r}l${-r} ${r}l${-r} ${-r}z`}, title) : svg('circle', {...kind, cx: x, cy: y, r: radius}, title);
}

/**
 * This node in the middle, its neighbours joined to it, and the rest on the outer ring. Nodes keep their places by name.
 * @param {Peer[]} peers @returns {SVGElement}
 */
export function picture(peers) {
  const drawn = peers.slice(0, MOST_DRAWN).sort(byName);
  const crowded = drawn.length > 8, [inner, outer] = crowded ? [104, 128] : [62, 108], half = crowded ? 200 : 146;
  const parts = [svg('circle', {class: 'ring', r: inner}), svg('circle', {class: 'ring', r: outer})];
  drawn.forEach((peer, i) => {
    const degrees = 360 * i / drawn.length - (crowded ? 90 : 150), radius = peer.neighbour ? inner : outer;
    const x = radius * Math.cos(degrees * Math.PI / 180), y = radius * Math.sin(degrees * Math.PI / 180), left = x < -1;
    if (peer.neighbour) parts.unshift(svg('line', {class: 'spoke', x2: x, y2: y}));
    parts.push(mark(peer, x, y, crowded ? 4 : 7));
    if (crowded) {
      const place = {transform: `rotate(${left ? degrees + 180 : degrees})`, x: (radius + 9) * (left ? -1 : 1), dy: '.35em', 'text-anchor': left ? 'end' : 'start'};
      parts.push(svg('text', {...place, class: 'name tight'}, clip(nameOf(peer), 11)));
    } else {
      const top = y < 0 ? y - 26 : y + 22;
      parts.push(svg('text', {class: 'name', x, y: top, 'text-anchor': 'middle'}, clip(nameOf(peer), 16)), svg('text', {x, y: top + 13, 'text-anchor': 'middle'}, seen(peer)));
    }
  });
  parts.push(svg('circle', {class: 'self', r: 9}, svg('title', {}, 'this node')));
  return svg('svg', {class: crowded ? 'crowded' : '', viewBox: `${-half - 14} ${-half} ${2 * half + 28} ${2 * half}`, role: 'img', 'aria-label': 'The nodes in the table below'}, ...parts);
}

/** @param {number} width @param {number} y @param {number} oldest @returns {SVGElement[]} */
const timeLabels = (width, y, oldest) => [svg('text', {y}, `${span(oldest)} ago`), svg('text', {x: width, y, 'text-anchor': 'end'}, 'now')];

/** @param {import('./api.js').Sample[]} samples @param {number} width @returns {SVGElement} */
export function sociability(samples, width) {
  const floor = 104, oldest = Math.max(60, samples[0]?.age_seconds ?? 0), top = Math.max(1, ...samples.flatMap(s => [s.score, s.threshold])) * 1.1;
  /** @param {'score' | 'threshold'} key @returns {SVGElement} */
  const line = key => svg('polyline', {class: key, points: samples.map(s => `${width * (1 - s.age_seconds / oldest)},${floor - 88 * s[key] / top}`).join(' ')});
  return svg('svg', {viewBox: `0 0 ${width} 120`, role: 'img', 'aria-label': 'Sociability over time'},
    svg('path', {class: 'axis', d: `M0 16H${width}M0 ${floor}H${width}`}), svg('text', {y: 11}, top.toPrecision(2)),
    line('threshold'), line('score'), ...timeLabels(width, 118, oldest));
}

/**
 * Bytes sent above the line and received below it, in slices of time.
 * @param {import('./api.js').Contact[]} contacts @param {number} width @returns {SVGElement}
 */
export function timeline(contacts, width) {
  const count = 60, middle = 48, oldest = Math.max(60, contacts[0]?.age_seconds ?? 0), slices = Array.from({length: count}, () => ({sent: 0, received: 0}));
  for (const {age_seconds: age, contact} of contacts) {
    const slice = slices[Math.min(count - 1, Math.floor(count * (1 - age / oldest)))];
    slice.sent += contact.bytes_sent;
    slice.received += contact.bytes_received;
  }
  const most = Math.max(1, ...slices.flatMap(s => [s.sent, s.received]));
  /** @param {number} bytes @returns {number} */
  const height = bytes => bytes && Math.max(2, 32 * bytes / most);
  return svg('svg', {viewBox: `0 0 ${width} 100`, role: 'img', 'aria-label': 'Bytes moved over time'},
    svg('path', {class: 'axis', d: `M0 ${middle}H${width}`}), svg('text', {y: 11}, `sent above, received below; tallest ${size(most)}`),
    ...slices.flatMap((slice, i) => {
      const place = {x: width * i / count, width: width / count - 1.5, rx: 1};
      return [svg('rect', {...place, class: 'sent', y: middle - height(slice.sent), height: height(slice.sent)}),
        svg('rect', {...place, class: 'received', y: middle + 1, height: height(slice.received)})];
    }), ...timeLabels(width, 95, oldest));
}

/** @param {import('./api.js').Holdings} held @param {number} largest @returns {SVGElement} */
export function priorityBar(held, largest) {
  let x = 0;
  return svg('svg', {class: 'bar', viewBox: '0 0 100 1', preserveAspectRatio: 'none'}, ...held.by_priority.flatMap((count, priority) => {
    const width = Math.max(3, 100 * held.bytes / largest) * count / held.messages;
    x += width;
    return count ? [svg('rect', {class: priority < 4 ? 'low' : priority < 7 ? 'normal' : 'urgent', x: x - width, width, height: 1},
      svg('title', {}, `${count} at priority ${priority}`))] : [];
  }));
}
