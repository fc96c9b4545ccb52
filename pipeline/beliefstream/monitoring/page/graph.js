// The network, laid out by dagre and coloured by uncertainty.
(({ panels, byId, html, svg, figure, percent }) => {
  const RAMP = [[170, 212, 238], [226, 240, 214], [253, 214, 126], [240, 140, 74]];
  const HEIGHT = 24;
  const LONGEST_LABEL = 26;
  const LARGEST_SCALE = 1.15;
  const MANY_NODES = 300;
  const MANY_SIBLINGS = 24;
  const GAP = 8;
  const logShare = (value, low, high) => Math.log(value / low) / Math.log(high / low);
  const COLOURINGS = {
    "mean σ": { share: (node, view) => logShare(node.sigma, view.target_sigma / 4, view.target_sigma * 5), ends: (view) => [view.target_sigma / 4, view.target_sigma * 5].map(figure) },
    "σ against the prior's": { share: (node) => node.prior_ratio, ends: () => ["0%", "100%"] },
    "distance from the prior": { share: (node) => node.distance / 0.5, ends: () => ["0", "0.5"] },
    "drift score": { share: (node) => node.drift_score, ends: () => ["0", "alarm"] },
  };
  const BADGES = [
    [(it) => it.drifting, "!", "drifting"],
    [(it) => it.confounded, "≈", "confounded"],
    [(it) => it.contradicted_rows, "≠", "contradicted"],
    [(it) => it.worth?.is_wrong, "↓", "overrated"],
  ];

  const graph = byId("graph");
  const colouring = byId("colouring");
  let drawn = { key: null };
  let latest, box;

  function colour(share) {
    const place = Math.min(Math.max(share || 0, 0), 1) * (RAMP.length - 1);
    const low = Math.min(Math.floor(place), RAMP.length - 2);
    return `rgb(${RAMP[low].map((value, channel) => Math.round(value + (place - low) * (RAMP[low + 1][channel] - value)))})`;
  }

  const label = (name) => ([...name].length > LONGEST_LABEL ? `${[...name].slice(0, LONGEST_LABEL - 1).join("")}…` : name);

  // Lines of nodes in a frame that is shaped like the room. Members are placed from its corner.
  function packed(members, room) {
    const area = members.reduce((sum, it) => sum + (it.width + GAP) * (HEIGHT + GAP), 0);
    const width = Math.max(Math.sqrt((area * room.width) / room.height), ...members.map((it) => it.width + 2 * GAP));
    let [left, top] = [GAP, GAP];
    const placed = members.map((it) => {
      if (left + it.width + GAP > width) [left, top] = [GAP, top + HEIGHT + GAP];
      left += it.width + GAP;
      return { ...it, x: left - GAP - it.width / 2, y: top + HEIGHT / 2 };
    });
    return { width, height: top + HEIGHT + GAP, members: placed };
  }

  // What dagre places: single nodes, and a frame for many leaves of the same parents, as in a naive Bayes network.
  function boxesOf(nodes, room) {
    const ruler = document.createElement("canvas").getContext("2d");
    ruler.font = `13px ${getComputedStyle(graph).fontFamily}`;
    const causes = new Set(nodes.flatMap((node) => node.parents));
    const keys = nodes.map((node, number) => (causes.has(node.name) ? number : JSON.stringify(node.parents)));
    const members = nodes.map(({ name }, number) => ({ name, number, width: ruler.measureText(label(name)).width + 20 }));
    const siblings = new Map(keys.map((key) => [key, []]));
    for (const it of members) siblings.get(keys[it.number]).push(it);
    return members.flatMap((it) => {
      const [{ parents }, group] = [nodes[it.number], siblings.get(keys[it.number])];
      if (group.length > MANY_SIBLINGS) return it === group[0] ? [{ parents, ...packed(group, room) }] : [];
      return [{ parents, width: it.width, height: HEIGHT, members: [{ ...it, x: it.width / 2, y: HEIGHT / 2 }] }];
    });
  }

  // Boxes go by number, as a name could be anything.
  function layOut(boxes, rankdir, stride, leafRanks) {
    const numbers = new Map(boxes.map((box, number) => [box.members[0].name, number]));
    const layout = new dagre.graphlib.Graph();
    const ranker = boxes.length > MANY_NODES ? "tight-tree" : "network-simplex";
    layout.setGraph({ rankdir, ranker, nodesep: 9, edgesep: 2, ranksep: 38, marginx: 12, marginy: 14 });
    const causes = new Set(boxes.flatMap((box) => box.parents));
    const order = [...boxes.keys()].sort((one, other) => ((one * stride) % 1009) - ((other * stride) % 1009));
    for (const number of order) layout.setNode(`n${number}`, { ...boxes[number] });
    for (const number of order) {
      const { members, parents } = boxes[number];
      // Findings are many, and in a single rank they would make the whole picture small.
      const minlen = causes.has(members[0].name) ? 1 : 1 + (number % leafRanks);
      for (const parent of parents) layout.setEdge(`n${numbers.get(parent)}`, `n${number}`, { minlen, ends: [parent, ...members.map((it) => it.name)] });
    }
    dagre.layout(layout);
    return layout;
  }

  // The result depends on the order of the nodes, so a few are tried: large and with straight edges is best.
  function bestLayout(boxes, room) {
    const strides = [1, 1008, 389, 157, 613, 271, 829, 467].slice(0, Math.ceil(120 / boxes.length));
    const directions = boxes.length > MANY_NODES ? ["LR"] : ["TB", "LR"];
    const leafRanks = boxes.length > 40 ? 3 : 1;
    const layouts = directions.flatMap((direction) => strides.map((stride) => layOut(boxes, direction, stride, leafRanks)));
    const rated = layouts.map((layout) => {
      const { width, height, rankdir } = layout.graph();
      const across = rankdir === "TB" ? "x" : "y";
      const slant = layout.edges().reduce((sum, { v, w }) => sum + Math.abs(layout.node(v)[across] - layout.node(w)[across]), 0);
      const scale = Math.min(room.width / width, room.height / height, LARGEST_SCALE);
      return { layout, scale, merit: scale / (1 + slant / (layout.edgeCount() || 1) / (rankdir === "TB" ? width : height)) ** 3 };
    });
    return rated.reduce((best, it) => (it.merit > best.merit ? it : best));
  }

  // Spreads the ranks over the room that is left, which makes edges easier to follow.
  function stretch(layout, scale, room) {
    const size = layout.graph();
    const [along, extent] = size.rankdir === "TB" ? ["y", "height"] : ["x", "width"];
    const isFramed = layout.nodes().some((id) => layout.node(id).members.length > 1);
    const factor = isFramed ? 1 : Math.min(room[extent] / scale / size[extent], 1.6);
    size[extent] *= factor;
    for (const id of layout.nodes()) layout.node(id)[along] *= factor;
    for (const id of layout.edges()) for (const point of layout.edge(id).points) point[along] *= factor;
  }

  // An edge leaves and arrives along the ranks, and passes each rank in the gap that dagre kept for it.
  function route(layout, edge) {
    const down = layout.graph().rankdir === "TB";
    const [along, across, length, breadth] = down ? ["y", "x", "height", "width"] : ["x", "y", "width", "height"];
    const [from, to] = [layout.node(edge.v), layout.node(edge.w)];
    const passes = layout.edge(edge).points.slice(1, -1).filter((_, at) => at % 2).map((it) => ({ ...it, height: HEIGHT, width: 60 }));
    const stops = [from, ...passes, to];
    const at = (a, b) => (down ? `${b},${a}` : `${a},${b}`);
    const side = 0.3 * to[breadth] * Math.tanh((stops.at(-2)[across] - to[across]) / 150);
    const legs = stops.slice(1).map((stop, index) => {
      const last = stops[index];
      const start = last[along] + last[length] / 2;
      const end = stop[along] - stop[length] / 2 - (stop === to ? 7 : 0);
      const [middle, place] = [(start + end) / 2, stop[across] + (stop === to ? side : 0)];
      return `${index ? "L" : "M"}${at(start, last[across])}C${at(middle, last[across])} ${at(middle, place)} ${at(end, place)}`;
    });
    return legs.join("");
  }

  function draw(nodes, key) {
    document.body.classList.toggle("large", nodes.length > 30);
    const room = graph.getBoundingClientRect();
    const { layout, scale } = bestLayout(boxesOf(nodes, room), room);
    stretch(layout, scale, room);
    const edges = layout.edges().map((edge) => ({
      ends: layout.edge(edge).ends,
      path: svg("path", { class: "edge", d: route(layout, edge), "marker-end": "url(#arrow)" }),
    }));
    const boxes = layout.nodes().map((id) => layout.node(id)).map(({ x, y, width, height, members }) => ({ x: x - width / 2, y: y - height / 2, width, height, members }));
    const frames = boxes.filter((it) => it.members.length > 1).map(({ members, ...size }) => svg("rect", { class: "frame", rx: 8, ...size }));
    const places = new Map(boxes.flatMap(({ x, y, members }) => members.map((it) => [it.number, { ...it, x: x + it.x, y: y + it.y }])));
    const shapes = nodes.map((node, number) => {
      const { x, y, width } = places.get(number);
      const choose = () => Beliefstream.select(node.name);
      const rect = svg("rect", { x: -width / 2, y: -HEIGHT / 2, width, height: HEIGHT, rx: node.gate ? HEIGHT / 2 : 4 });
      const [title, badges] = [svg("title", {}), svg("g", { transform: `translate(${width / 2 - 6},${-HEIGHT / 2})` })];
      const keydown = (event) => event.key === "Enter" && choose();
      const attributes = { class: "node", transform: `translate(${x},${y})`, tabindex: 0, role: "button", "aria-label": node.name, click: choose, keydown };
      return { rect, title, badges, group: svg("g", attributes, title, rect, svg("text", {}, label(node.name)), badges) };
    });
    const arrow = { id: "arrow", viewBox: "0 0 8 8", refX: 1, refY: 4, markerWidth: 8, markerHeight: 8, markerUnits: "userSpaceOnUse", orient: "auto" };
    graph.replaceChildren(svg("marker", arrow, svg("path", { d: "M0,0.5L8,4L0,7.5z" })), ...frames, ...edges.map((it) => it.path), ...shapes.map((it) => it.group));
    const [width, height] = [room.width / scale, room.height / scale];
    drawn = { key, edges, shapes, whole: [(layout.graph().width - width) / 2, (layout.graph().height - height) / 2, width, height] };
    look(drawn.whole);
  }

  function paint() {
    const { share, ends } = COLOURINGS[colouring.value];
    const recorders = new Map(latest.recorders.map((it) => [it.records, it]));
    latest.nodes.forEach((node, number) => {
      const families = [node, recorders.get(node.name)].filter(Boolean);
      const { rect, title, badges, group } = drawn.shapes[number];
      const learns = node.parameters > 0 && !node.frozen;
      rect.setAttribute("fill", learns ? colour(share(node, latest)) : "#e3e6ea");
      title.textContent = `${node.name}\nmean σ ${figure(node.sigma)}, ${percent(node.prior_ratio)} of the prior's`;
      group.classList.toggle("drifting", families.some((it) => it.drifting));
      group.classList.toggle("selected", node.name === Beliefstream.selected);
      badges.replaceChildren(
        ...BADGES.filter(([applies]) => families.some(applies)).map(([, sign, kind], at) =>
          svg("g", { class: `badge ${kind}`, transform: `translate(${-16 * at},0)` }, svg("circle", { r: 7.5 }), svg("text", {}, sign)),
        ),
      );
    });
    for (const edge of drawn.edges) edge.path.classList.toggle("near", edge.ends.includes(Beliefstream.selected));
    const ramp = html("i", {});
    ramp.style.background = `linear-gradient(to right, ${RAMP.map((stop) => `rgb(${stop})`)})`;
    const [low, high] = ends(latest);
    byId("scale").replaceChildren(low, ramp, high);
  }

  function look(at) {
    box = at;
    graph.setAttribute("viewBox", box.join(" "));
  }

  function zoom(factor, x = box[0] + box[2] / 2, y = box[1] + box[3] / 2) {
    look([x - (x - box[0]) / factor, y - (y - box[1]) / factor, box[2] / factor, box[3] / factor]);
  }

  colouring.append(...Object.keys(COLOURINGS).map((name) => html("option", {}, name)));
  colouring.addEventListener("change", () => latest && paint());
  byId("zoom-in").addEventListener("click", () => box && zoom(1.4));
  byId("zoom-out").addEventListener("click", () => box && zoom(1 / 1.4));
  byId("zoom-fit").addEventListener("click", () => box && look(drawn.whole));
  graph.addEventListener("pointermove", (event) => {
    if (!box || event.buttons !== 1) return;
    const scale = graph.getScreenCTM().a;
    look([box[0] - event.movementX / scale, box[1] - event.movementY / scale, box[2], box[3]]);
  });
  graph.addEventListener("wheel", (event) => {
    if (!box || !event.ctrlKey) return; // a pinch, or Ctrl with the wheel; the wheel alone scrolls the page
    event.preventDefault();
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(graph.getScreenCTM().inverse());
    zoom(Math.exp(-event.deltaY / 300), x, y);
  }, { passive: false });

  panels.push({
    in: "model",
    show(view) {
      latest = view;
      const key = JSON.stringify(view.nodes.map((node) => [node.name, node.parents, node.gate]));
      if (key !== drawn.key) draw(view.nodes, key);
      paint();
    },
    showNode: paint,
  });
})(Beliefstream);
