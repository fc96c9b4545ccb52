// The header and the tiles: what has been learned, whether to believe it, and whether the world has changed.
(({ panels, byId, html, replace, count, plural, percent, figure }) => {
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
    if (lag !== undefined) others.push(`${count(lag)} waiting`);
    return tile("Cases learned", count(counts.learned), others.join(" · "));
  }

  function againstPrior({ curves }) {
    const [model, prior] = [curves.log_loss.at(-1), curves.prior_log_loss.at(-1)];
    if (model === null) return tile("Against the prior", "–", "no case has been scored yet");
    const gain = prior - model;
    // The same margin as the alert's, since the figures come from a sample.
    const tone = model > 1.01 * prior ? "bad" : model < 0.99 * prior ? "good" : "";
    const value = `${Math.abs(gain).toFixed(2)} ${gain < 0 ? "worse" : "better"}`;
    return tile("Against the prior", value, `log loss ${model.toFixed(2)}, prior ${prior.toFixed(2)}`, tone);
  }

  function audit({ audit }) {
    if (!audit) return tile("Audit of σ", "–", "not run yet");
    const value = `${audit.confounded ? count(audit.confounded) : "none"} in doubt`;
    return tile("Audit of σ", value, `σ is up to ${audit.ratios.at(-1).toFixed(1)}× too small`, audit.confounded ? "warn" : "good");
  }

  function drift({ nodes, alarms }) {
    const drifting = nodes.filter((node) => node.drifting);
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
      replace(byId("summary"), [
        cases(view),
        tile("Mean σ", figure(whole.sigma_mean), `${percent(whole.prior_ratio)} of the prior's · max ${figure(whole.sigma_max)}`),
        tile(`Under σ = ${view.target_sigma}`, percent(whole.under_target), `of ${plural(view.parameters, "parameter")}`),
        againstPrior(view),
        audit(view),
        drift(view),
      ]);
    },
  });
})(Beliefstream);
