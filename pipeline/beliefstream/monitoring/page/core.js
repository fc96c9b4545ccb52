// What all panels share. Names come from users' files, so they reach the document only as text nodes.
const Beliefstream = {
  // Each panel may have show(view), called at each refresh, and showNode(detail, view) for the selected node.
  panels: [],
  // Set by app.js: the model on show, its selected node, select(name), and whether a service is behind the page.
  model: null,
  selected: null,
  select: null,
  live: false,

  byId: (id) => document.getElementById(id),

  // A service that has a token answers 401, which brings up the form for it.
  async request(path, options) {
    const token = sessionStorage.getItem("token");
    const reply = await fetch(path, { ...options, headers: token ? { Authorization: `Bearer ${token}` } : {} });
    Beliefstream.byId("sign-in").hidden = reply.status !== 401;
    if (reply.status === 401) throw new Error(token ? "That token is wrong." : "This service needs its token.");
    return reply;
  },

  html(tag, attributes, ...children) {
    return Beliefstream.filled(document.createElement(tag), attributes, children);
  },

  svg(tag, attributes, ...children) {
    return Beliefstream.filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
  },

  filled(element, attributes, children) {
    for (const [name, value] of Object.entries(attributes)) {
      if (typeof value === "function") element.addEventListener(name, value);
      else element.setAttribute(name, value);
    }
    element.append(...children.filter((child) => child || child === 0));
    return element;
  },

  // Leaves an unchanged list alone, so that a refresh does not take away a text selection or the focus.
  replace(parent, children) {
    const same = children.length === parent.children.length && children.every((it, at) => it.isEqualNode(parent.children[at]));
    if (!same) parent.replaceChildren(...children);
  },

  // A bar from 0 to 1, with an error bar if there is an interval.
  bar(value, interval, kind) {
    const { svg } = Beliefstream;
    const at = (share) => `${100 * Math.min(Math.max(share, 0), 1)}%`;
    const [low, high] = (interval ?? []).map(at);
    const lines = interval ? [[low, high, 7, 7], [low, low, 4, 10], [high, high, 4, 10]] : [];
    return svg(
      "svg",
      { class: `bar ${kind}`, "aria-hidden": true },
      svg("rect", { class: "track", width: "100%", y: 1, height: 12 }),
      svg("rect", { class: "filled", width: at(value), y: 1, height: 12 }),
      ...lines.map(([x1, x2, y1, y2]) => svg("line", { x1, x2, y1, y2 })),
    );
  },

  count: (value) => value.toLocaleString("en-US"),
  plural: (value, noun) => `${Beliefstream.count(value)} ${noun}${value === 1 ? "" : "s"}`,
  percent: (share) => `${(100 * share).toFixed(share > 0 && share < 0.1 ? 1 : 0)}%`,
  figure: (value) => (value === null ? "–" : value > 0 && value < 0.001 ? value.toExponential(0) : value.toFixed(3)),
  estimate: (mean, sigma) => `${Beliefstream.figure(mean)} ± ${Beliefstream.figure(sigma)}`,
  conditions: (pairs) => pairs.map(([parent, state]) => `${parent} = ${state}`).join(", "),

  probability(node, state, pairs) {
    const given = Beliefstream.conditions(pairs) || (node.gate ? "leak" : "");
    return `P(${node.name} = ${state}${given && ` | ${given}`})`;
  },
};
