// What a verdict on the diagnosis means. Only a diagnosis that beats both the prior and the base rate is green.
Beliefstream.VERDICTS = {
  // The worst comes first.
  worse_than_prior: { tone: "bad", brief: "worse than prior", title: "Worse than the prior", text: "Learning has harmed the diagnosis. Look at the notices and at drift." },
  no_better_than_base_rate: { tone: "warn", brief: "no skill shown", title: "No better than the base rate", text: "The findings have not been shown to help: the labels' frequencies alone do as well." },
  as_good_as_prior: { tone: "", brief: "level with prior", title: "As good as the prior", text: "It beats the base rate. Learning has made no clear difference." },
  better_than_prior: { tone: "good", brief: "better than prior", title: "Better than the prior", text: "It beats the prior and the base rate." },
  too_early: { tone: "", brief: "too early", title: "Too early to say", text: "Too few labelled cases have been scored for a verdict." },
};
