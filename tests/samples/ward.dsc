belief network "ward"
node flu {
  type : discrete [ 2 ] = { "no", "yes" };
}
node age {
  name : "Âge"; position : (20, 95);
  type : discrete [ 3 ] = { "young", "mid", "old" };
}
node test {
  type : discrete [ 2 ] = { "negative", "positive" };
}
probability ( flu ) { 0.9, 0.1; }
probability ( age ) { 0.5, 0.3, 0.2; }
probability ( test | age, flu ) {
  (1, 0) : 0.98, 0.02;
  (2, 0) : 0.97, 0.03;
  (0, 1) : 0.3, 0.7;
  (1, 1) : 0.2, 0.8;
  (2, 1) : 0.1, 0.9;
  default : 0.99, 0.01;  // the young and well
}
