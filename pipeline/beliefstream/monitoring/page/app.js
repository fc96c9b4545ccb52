// Gets the data, from the service or from the report itself, and hands it to the panels.
(({ panels, byId, html }) => {
  const REFRESH_MS = 2000;
  const report = JSON.parse(byId("report").textContent);
  const place = new URLSearchParams(location.hash.slice(1));
  let view, timer;
  let turn = 0; // answers to an earlier turn are dropped

  async function ask(path) {
    const reply = await Beliefstream.request(path, { signal: AbortSignal.timeout(30000) });
    const body = await reply.json();
    if (!reply.ok) throw new Error(body.error);
    return body;
  }

  const viewPath = () => `models/${encodeURIComponent(Beliefstream.model)}/view`;
  const source = report
    ? { models: () => [report.view.name], view: () => report.view, node: (name) => report.nodes.find((node) => node.name === name) }
    : { models: () => ask("view/models"), view: () => ask(viewPath()), node: (name) => ask(`${viewPath()}?${new URLSearchParams({ node: name })}`) };

  function tell(text, tone) {
    byId("connection").textContent = text;
    byId("connection").className = tone;
    document.body.classList.toggle("stale", tone === "bad");
  }

  async function listModels() {
    const names = await source.models();
    Beliefstream.model = names.includes(place.get("model")) ? place.get("model") : names[0];
    byId("models").replaceChildren(...names.map((name) => html("option", { value: name }, name)));
    byId("models").value = Beliefstream.model;
    byId("models").hidden = names.length === 1;
    byId("title").hidden = names.length > 1;
  }

  function firstChoice({ nodes }) {
    const wanted = nodes.find((node) => node.name === place.get("node")) ?? nodes.find((node) => node.drifting);
    return (wanted ?? nodes.reduce((best, node) => (node.distance > best.distance ? node : best))).name;
  }

  function snapshotAge() {
    if (!view.snapshot_time) return "no snapshot yet";
    const seconds = Math.max(view.time - view.snapshot_time, 0);
    return `snapshot ${seconds < 120 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`} ago`;
  }

  async function refresh() {
    const mine = ++turn;
    clearTimeout(timer);
    try {
      if (Beliefstream.model === null) await listModels();
      const fresh = await source.view();
      if (mine !== turn) return;
      view = fresh;
      if (!view.nodes.some((node) => node.name === Beliefstream.selected)) Beliefstream.selected = firstChoice(view);
      byId("title").textContent = view.name;
      document.title = `${view.name} · beliefstream`;
      for (const panel of panels) panel.show?.(view);
      const detail = await source.node(Beliefstream.selected);
      if (mine !== turn) return;
      for (const panel of panels) panel.showNode?.(detail, view);
      tell(report ? "report of a replay" : `● live · ${snapshotAge()}`, report ? "muted" : "good");
    } catch (error) {
      if (mine !== turn) return;
      const isSilence = ["TypeError", "TimeoutError"].includes(error.name);
      if (isSilence) console.error(error);
      tell(isSilence ? "The service does not answer. Trying again." : error.message, "bad");
    }
    if (!report) timer = setTimeout(() => (document.hidden ? document.addEventListener("visibilitychange", refresh, { once: true }) : refresh()), REFRESH_MS);
  }

  function go(model, node) {
    Object.assign(Beliefstream, { model, selected: node });
    place.set("model", model);
    if (node === null) place.delete("node");
    else place.set("node", node);
    history.replaceState(null, "", `#${place}`);
    refresh();
  }

  Beliefstream.live = !report;
  Beliefstream.select = (node) => {
    go(Beliefstream.model, node);
    byId("node").scrollIntoView({ block: "nearest" });
  };
  byId("models").addEventListener("change", (event) => go(event.target.value, null));
  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", byId("token").value.trim());
    byId("token").value = "";
    refresh();
  });
  refresh();
})(Beliefstream);
