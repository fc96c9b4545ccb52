// What a verdict on the diagnosis means. Only a diagnosis that beats both the prior and the base rate is green.
(() => {
  // The one that matters most comes first.
  const VERDICTS = {
    worse_than_prior: { tone: "bad", brief: "trails prior", title: "Worse than the prior", text: "By Brier score, learning has harmed the diagnosis. Look at the blanks and at drift." },
    no_better_than_base_rate: { tone: "warn", brief: "no skill", title: "No better than the base rate", text: "By Brier score it does not clearly beat the labels' frequencies alone. It is too often wrong, or too sure." },
    too_sure: { tone: "warn", brief: "too sure", title: "Too sure to beat the base rate", text: "By Brier score the network's own posterior does not clearly beat the labels' frequencies. The calibrated one does better: use that." },
    better_than_prior: { tone: "good", brief: "beats prior", title: "Better than the prior", text: "By Brier score it beats both the prior and the base rate." },
    as_good_as_prior: { tone: "", brief: "like the prior", title: "As good as the prior", text: "By Brier score it beats the base rate. Learning has made no clear difference." },
    too_early: { tone: "", brief: "too early", title: "Too early to say", text: "Too few labelled cases have been scored for a verdict." },
    no_label: { tone: "", brief: "not measured", title: "Not measured", text: "No case has brought a label, so nothing shows whether the diagnosis is any good. Send the true state with a case, or in a later piece of it." },
  };
  const CLEARLY_LESS = 0.95;

  Beliefstream.verdictOf = ({ cases, verdict, recent }) => {
    const isTooSure = verdict === "no_better_than_base_rate" && recent.calibrated.brier < CLEARLY_LESS * Math.min(recent.base_rate.brier, recent.brier);
    const key = !cases ? "no_label" : isTooSure ? "too_sure" : verdict;
    return { ...VERDICTS[key], key, rank: Object.keys(VERDICTS).indexOf(key) };
  };
})();
