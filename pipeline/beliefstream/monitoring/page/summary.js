// The header, the notices and the tiles: what has been learned, whether to believe it, and whether the world has changed.
(({ panels, byId, html, replace, count, plural, percent, figure, verdictOf }) => {
  const NOTICES = {
    reused_ids: "New cases are dropped as retries",
    misplaced_findings: "Findings are ignored",
    not_at_random: "Blanks are not missing at random",
    alike_states: "Some states can never be told apart",
    wrong_prior: "The prior is too sure",
  };

  function notice({ kind, message }) {
    const words = message.split("`").map((part, at) => (at % 2 ? html("code", {}, part) : part));
    return html("p", { class: "notice" }, html("b", {}, `${NOTICES[kind] ?? kind.replaceAll("_", " ")}: `), ...words, ".");
  }

  function tile(label, value, note, tone = "") {
    return html(
      "div",
      { class: tone === "bad" ? "tile alarm" : "tile" },
      html("div", { class: "muted" }, label),
      html("div", { class: `value ${tone}`, title: value }, value),
      html("div", { class: "muted" }, note),
    );
  }

  function cases({ counts, lag }) {
    const others = [`${count(counts.rejected)} rejected`];
    if (counts.held) others.push(`${count(counts.held)} open`);
    if (counts.expired) others.push(`${count(counts.expired)} expired`);
    if (lag !== undefined) others.push(`${count(lag)} waiting`);
    return tile("Cases learned", count(counts.learned), others.join(" · "));
  }

  // The worst verdict speaks for the model. Log loss has no say: it can fall while the diagnosis gets worse.
  function diagnosis({ evaluation }) {
    if (!evaluation.length) return tile("Diagnosis", "not measured", "no target is scored");
    const [worst] = evaluation.toSorted((one, other) => verdictOf(one).rank - verdictOf(other).rank);
    const { key, brief, tone } = verdictOf(worst);
    if (!worst.cases) return tile("Diagnosis", brief, "no case has brought a label");
    const alike = evaluation.filter((it) => verdictOf(it).key === key).length;
    const { accuracy, prior, base_rate } = worst.recent;
    const alone = key === "too_early" ? `${plural(worst.cases, "case")} scored` : `${percent(accuracy)} right · prior ${percent(prior.accuracy)} · base rate ${percent(base_rate.accuracy)}`;
    const note = evaluation.length === 1 ? alone : `${alike} of ${evaluation.length} targets${alike === 1 ? `: ${worst.target}` : ""}`;
    const click = () => Beliefstream.go([["view", "evaluation"], ["target", worst.target]]);
    return tile("Diagnosis", brief, html("button", { class: "link", "data-target": worst.target, click }, note), tone);
  }

  function audit({ audit }) {
    if (!audit) return tile("Audit of σ", "–", "not run yet");
    const value = `${audit.confounded ? count(audit.confounded) : "none"} in doubt`;
    return tile("Audit of σ", value, `σ is up to ${audit.ratios.at(-1).toFixed(1)}× too small`, audit.confounded ? "warn" : "good");
  }

  function drift({ nodes, recorders, alarms }) {
    const drifting = [...nodes, ...recorders].filter((node) => node.drifting);
    if (drifting.length) {
      const value = drifting.length === 1 ? drifting[0].name : plural(drifting.length, "node");
      return tile("Drift", value, "the cases no longer fit", "bad");
    }
    const last = alarms.at(-1);
    return tile("Drift", "none", last ? `last at case ${count(last.case)}` : "no alarm so far", "good");
  }

  panels.push({
    show(view) {
      const whole = view.convergence;
      const fading = view.window ? `window ${count(view.window)}` : view.nodes.some((node) => node.window) ? "some nodes fade" : "no fading";
      byId("settings").textContent = [plural(view.nodes.length, "node"), plural(view.parameters, "parameter"), `rule ${view.rule}`, fading].join(" · ");
      replace(byId("notices"), view.notices.map(notice));
      replace(byId("summary"), [
        cases(view),
        diagnosis(view),
        tile("Mean σ", figure(whole.sigma_mean), `${percent(whole.prior_ratio)} of the prior's · max ${figure(whole.sigma_max)}`),
        tile(`Under σ = ${view.target_sigma}`, percent(whole.under_target), `of ${plural(view.parameters, "parameter")}`),
        audit(view),
        drift(view),
      ]);
    },
  });
})(Beliefstream);
