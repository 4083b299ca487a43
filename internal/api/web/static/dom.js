// Builds elements. Strings only ever become text nodes, so nothing that another node says can be markup.

/** @typedef {Node | string} Child */

/** @template {Element} E @param {E} element @param {Record<string, string | number>} attributes @param {Child[]} children @returns {E} */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...Child} children @returns {HTMLElement} */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...Child} children @returns {SVGElement} */
export const svg = (tag, attributes, ...children) => fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

/** @param {string} id @returns {HTMLInputElement} */
export const byId = id => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * Replaces an element's content, unless that would change nothing and only disturb a selection or a tap.
 * @param {string} id @param {...Child} children @returns {void}
 */
export function show(id, ...children) {
  const element = byId(id), next = fill(/** @type {Element} */ (element.cloneNode()), {}, children);
  if (!element.isEqualNode(next)) element.replaceChildren(...next.childNodes);
}

/** @param {string[]} headings @param {Child[][]} rows @param {string} whenEmpty @returns {HTMLElement} */
export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return html('p', {class: 'quiet'}, whenEmpty);
  /** @param {Child} content @returns {HTMLElement} */
  const cell = content => content instanceof HTMLTableCellElement ? content : html('td', typeof content === 'string' ? {title: content} : {}, content);
  return html('table', {}, html('tr', {}, ...headings.map(text => html('th', {}, text))), ...rows.map(row => html('tr', {}, ...row.map(cell))));
}

/** @param {number} bytes @returns {string} */
export function size(bytes) {
  const step = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10)), value = bytes / 1024 ** step;
  return `${value.toFixed(step > 0 && value < 10 ? 1 : 0)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][step]}`;
}

/** @param {number} seconds @returns {string} */
export function span(seconds) {
  const [unit, name] = seconds >= 172800 ? [86400, 'd'] : seconds >= 7200 ? [3600, 'h'] : seconds >= 120 ? [60, 'min'] : [1, 's'];
  return `${Math.floor(seconds / unit)}\u00a0${name}`;
}

/** @param {string} destination @returns {string} */
export const plain = destination => destination.replace(/^\/(topic|queue)\//, '');

/** @param {number} count @param {string} noun @returns {string} */
export const counted = (count, noun) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
