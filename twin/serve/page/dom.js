// Elements are created through the DOM API, never parsed from HTML, so that user text cannot inject markup.

export const $ = (selector) => document.querySelector(selector);

export function html(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

export function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const formatNumber = (number, digits = 3) =>
  number.toLocaleString("en", Math.abs(number) >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
